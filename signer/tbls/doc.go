// Package tbls implements threshold BLS signatures on the curve BLS12-381.
//
// A secret key is the constant term of a random polynomial of degree threshold-1, and operator i,
// counted from 0, holds the polynomial's value at i+1. A BLS signature is the message, hashed to the
// curve, times the key. So the signatures that any threshold operators make with their shares
// interpolate to the signature of the whole key, which nobody needs to hold. It is the same signature
// whichever operators took part, and a verifier cannot tell it from an ordinary one.
//
// # Keys for consensus
//
// A [ConsensusKey] is what packages alea and oneshot need for their proofs and coins. Deal one to
// each operator:
//
//	keys, err := tbls.DealConsensusKeys(4, tbls.Quorum(4))
//
// Its signatures are in the group G1, where they are short and quick to make.
//
// # Keys for Ethereum
//
// [SecretKey], [PublicKey] and [Signature] are Ethereum's: public keys in G1, signatures in G2, and the
// proof-of-possession ciphersuite. [Split] shares a key and [Recover] puts it together again. To sign,
// each operator hashes the message once with [Hash] and calls [SecretKey.SignShare] for each of its
// keys, or [SecretKey.SignScaledShare] for shares that combine faster. A [Combiner] turns the shares
// into verified signatures, many at a time.
//
// # Bad shares
//
// Shares may come from an attacker, yet they are not checked one by one. A key has exactly one valid
// signature on a message, so it is enough to check the result: that it lies in the right subgroup, is
// not the point at infinity, and verifies. Only when it fails are single shares examined, to name
// their senders and go on without them. A wrong share that was not needed, or whose error another
// cancels, does no harm and is not reported.
//
// All functions and methods are safe for concurrent use.
package tbls
