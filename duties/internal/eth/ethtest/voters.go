package ethtest

import (
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	blst "github.com/supranational/blst/bindings/go"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// Voters is a committee of five seats, of which validator 0 has the first and the last. They sign Root.
type Voters struct {
	Root       phase0.Root
	Seats      []phase0.ValidatorIndex
	Keys       map[phase0.ValidatorIndex]phase0.BLSPubKey
	signatures []tbls.Signature
}

// NewVoters makes new keys.
func NewVoters() Voters {
	v := Voters{
		Root: phase0.Root{5}, Seats: []phase0.ValidatorIndex{0, 1, 2, 3, 0},
		Keys: map[phase0.ValidatorIndex]phase0.BLSPubKey{},
	}
	for index := range phase0.ValidatorIndex(4) {
		key := tbls.GenerateKey()
		v.Keys[index], v.signatures = phase0.BLSPubKey(key.PublicKey()), append(v.signatures, key.Sign(v.Root[:]))
	}
	return v
}

// Contribution names the seats in one set of bits, and has the signatures of those in another.
func (v Voters) Contribution(committee uint64, named, signed byte) *altair.SyncCommitteeContribution {
	var sum blst.P2
	for seat, validator := range v.Seats {
		if signed>>seat&1 == 1 {
			sum.AddAssign(new(blst.P2Affine).Uncompress(v.signatures[validator][:]))
		}
	}
	bits := make([]byte, 16)
	bits[0] = named
	return &altair.SyncCommitteeContribution{
		SubcommitteeIndex: committee, AggregationBits: bits, Signature: phase0.BLSSignature(sum.Compress()),
	}
}
