// Package dkg makes threshold BLS keys that nobody ever holds whole, and moves them to other operators.
//
// It is Pedersen's distributed key generation. Each dealer shares a secret by Feldman's verifiable
// secret sharing, and the key is the sum of those secrets. In a reshare, the secret that a dealer shares
// is its old share times its Lagrange weight, so the sum is the old key. A batch of keys takes three
// broadcasts:
//
//  1. Each dealer publishes a hash of its Feldman commitments, so that none can choose its own after
//     seeing the others'. Each operator publishes a one-time encryption key for each dealer.
//  2. Each dealer publishes the commitments, and every operator's shares encrypted to that operator.
//  3. An operator whose shares are wrong publishes its decryption key for that one dealer. That reveals
//     only what the dealer sent, and lets everyone see which of the two is lying.
//
// It is not robust: any fault ends it with a [Fault], and it is run again without the culprit.
package dkg

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// Network connects the participants. All of them make the same calls in the same order.
type Network interface {
	// Broadcast sends a payload to all and returns every participant's, the caller's too. It must fail
	// unless all correct participants that return get the same. Payloads are at most [MaxPayload].
	Broadcast(ctx context.Context, payload []byte) ([][]byte, error)
}

// MaxPayload is the most that is broadcast at a time.
const MaxPayload = 1 << 20

// Fault names a participant that broke the protocol.
type Fault struct {
	Participant int
	Deed        string // such as "sent a wrong share"
}

func (f *Fault) Error() string { return fmt.Sprintf("participant %d %s", f.Participant, f.Deed) }

// Party is one participant. The first Operators participants receive shares. Any others only hand
// over old shares in a reshare, and get results without secrets.
type Party struct {
	Self      int
	Operators int
	Threshold int
	Network   Network
	Progress  func(keys int) // optional; told of each batch as it is finished
}

// Keys is a list of validator keys as one participant has them.
type Keys struct {
	Validators []signer.Validator
	Secrets    []tbls.SecretKey // this participant's share of each, if it has any
}

// Generate makes count new validator keys.
func (p Party) Generate(ctx context.Context, count int) (Keys, error) {
	return p.validatorKeys(ctx, count, func(from, to int) job { return p.freshJob(to - from) })
}

// Reshare gives the operators new shares of old keys. Dealers maps the participants that hand over
// their old shares, at least as many as the old threshold, to their old operator numbers. Old and new
// shares cannot be combined with each other.
func (p Party) Reshare(ctx context.Context, old Keys, dealers map[int]int) (Keys, error) {
	return p.ReshareAt(ctx, old, dealers, func(operator int) uint64 { return uint64(operator + 1) })
}

// ReshareAt is [Party.Reshare] for keys that other software shared, so that an old operator holds the
// polynomial's value at x(operator). No two may have the same x.
func (p Party) ReshareAt(ctx context.Context, old Keys, dealers map[int]int,
	x func(operator int) uint64) (Keys, error) {
	order := slices.Sorted(maps.Keys(dealers))
	xs := make([]uint64, len(order))
	for i, dealer := range order {
		xs[i] = x(dealers[dealer])
	}
	weights := make([]*blst.Scalar, len(order))
	for i := range order {
		weights[i] = lagrangeWeight(xs[i], xs)
	}
	own := slices.Index(order, p.Self)
	if own >= 0 && len(old.Secrets) != len(old.Validators) {
		return Keys{}, errors.New("a dealer needs its share of every key")
	}
	return p.validatorKeys(ctx, len(old.Validators), func(from, to int) job {
		validators := old.Validators[from:to]
		return job{
			dealers: order,
			count:   len(validators),
			secret: func(key int) *blst.Scalar {
				weighted, _ := new(blst.Scalar).Deserialize(old.Secrets[from+key].Bytes()).Mul(weights[own])
				return weighted
			},
			publicKey: func(key int) []byte { return validators[key].PublicKey[:] },
			publicPart: func(key, dealer int) []byte {
				share := new(blst.P1Affine).Uncompress(validators[key].Shares[dealers[order[dealer]]][:])
				if share == nil {
					return nil
				}
				return new(blst.P1).MultNAccumulate(share, weights[dealer]).Compress()
			},
		}
	})
}

// GenerateConsensusKey makes a new consensus key. A participant that is no operator gets no secret.
func (p Party) GenerateConsensusKey(ctx context.Context) (tbls.ConsensusPublic, tbls.SecretKey, error) {
	keys, err := run(ctx, p, g2{}, p.freshJob(1))
	if err != nil {
		return tbls.ConsensusPublic{}, tbls.SecretKey{}, err
	}
	public := tbls.ConsensusPublic{Threshold: p.Threshold, Key: tbls.ConsensusPublicKey(keys[0].public)}
	for _, share := range keys[0].shares {
		public.Shares = append(public.Shares, tbls.ConsensusPublicKey(share))
	}
	return public, keys[0].secret, nil
}

func (p Party) freshJob(count int) job {
	j := job{count: count, secret: func(int) *blst.Scalar { return randomScalar() }}
	for operator := range p.Operators {
		j.dealers = append(j.dealers, operator)
	}
	return j
}

func (p Party) validatorKeys(ctx context.Context, count int, batch func(from, to int) job) (Keys, error) {
	const mostPerBatch = 250 // a fraction of a second, so that progress shows
	perKey := p.Threshold*g1{}.size() + p.Operators*scalarSize
	size := min(mostPerBatch, (MaxPayload-p.Operators*sealOverhead)/perKey)
	var all Keys
	for from := 0; from < count; from += size {
		keys, err := run(ctx, p, g1{}, batch(from, min(from+size, count)))
		if err != nil {
			return Keys{}, err
		}
		for _, key := range keys {
			validator := signer.Validator{
				PublicKey: tbls.PublicKey(key.public), Shares: make([]tbls.PublicKey, p.Operators),
			}
			for i, share := range key.shares {
				validator.Shares[i] = tbls.PublicKey(share)
			}
			all.Validators = append(all.Validators, validator)
			if p.isOperator() {
				all.Secrets = append(all.Secrets, key.secret)
			}
		}
		if p.Progress != nil {
			p.Progress(len(keys))
		}
	}
	return all, nil
}

func (p Party) isOperator() bool { return p.Self < p.Operators }
