package eth

import (
	"github.com/attestantio/go-eth2-client/spec/phase0"
	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// Votes is what an aggregate and a sync contribution have in common: the sum of the signatures
// that some members of one committee gave on one message.
type Votes struct {
	Committee uint64
	Bits      []byte
	Signature phase0.BLSSignature
}

func (v Votes) has(seat int) bool {
	return seat/8 < len(v.Bits) && v.Bits[seat/8]>>(seat%8)&1 == 1
}

// Differences lists the seats that are in only one of the two.
func (v Votes) Differences(other Votes) (seats []int) {
	for seat := range 8 * max(len(v.Bits), len(other.Bits)) {
		if v.has(seat) != other.has(seat) {
			seats = append(seats, seat)
		}
	}
	return seats
}

// Genuine reports whether the signature is right, given votes that are known to be. Only their
// difference is verified, so it asks for the keys of just those seats and not the whole committee's.
func (v Votes) Genuine(known Votes, signingRoot phase0.Root, keyOf func(seat int) phase0.BLSPubKey) bool {
	var key blst.P1
	for _, seat := range v.Differences(known) {
		compressed := keyOf(seat)
		switch point := new(blst.P1Affine).Uncompress(compressed[:]); {
		case point == nil:
			return false
		case v.has(seat):
			key.AddAssign(point)
		default:
			key.SubAssign(point)
		}
	}
	// A validator with two seats in a sync subcommittee can cancel itself out.
	if key.Equals(new(blst.P1)) {
		return v.Signature == known.Signature
	}
	whole, part := new(blst.P2Affine).Uncompress(v.Signature[:]), new(blst.P2Affine).Uncompress(known.Signature[:])
	if whole == nil || part == nil {
		return false
	}
	difference := new(blst.P2).AddAssign(whole).SubAssign(part)
	return tbls.PublicKey(key.Compress()).Verify(signingRoot[:], tbls.Signature(difference.Compress()))
}
