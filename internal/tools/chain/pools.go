package chain

import (
	"maps"
	"slices"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	blst "github.com/supranational/blst/bindings/go"
)

// pools holds the valid messages that blocks and aggregates are made from.
type pools struct {
	attestations  pool[*phase0.AttestationData]
	syncMessages  pool[struct{}] // by block root
	payloadVotes  pool[*gloas.PayloadAttestationData]
	preferences   map[phase0.Slot]*gloas.ProposerPreferences
	registrations map[phase0.ValidatorIndex]*apiv1.SignedValidatorRegistration
	exits         map[phase0.ValidatorIndex]*phase0.SignedVoluntaryExit
}

func newPools() pools {
	return pools{
		attestations:  pool[*phase0.AttestationData]{},
		syncMessages:  pool[struct{}]{},
		payloadVotes:  pool[*gloas.PayloadAttestationData]{},
		preferences:   map[phase0.Slot]*gloas.ProposerPreferences{},
		registrations: map[phase0.ValidatorIndex]*apiv1.SignedValidatorRegistration{},
		exits:         map[phase0.ValidatorIndex]*phase0.SignedVoluntaryExit{},
	}
}

func (p *pools) prune(oldest phase0.Slot) {
	dropBefore(p.attestations, oldest)
	dropBefore(p.syncMessages, oldest)
	dropBefore(p.payloadVotes, oldest)
	dropBefore(p.preferences, oldest)
}

func dropBefore[M ~map[phase0.Slot]V, V any](bySlot M, oldest phase0.Slot) {
	maps.DeleteFunc(bySlot, func(slot phase0.Slot, _ V) bool { return slot < oldest })
}

type pool[D any] map[phase0.Slot]map[phase0.Root]*votes[D]

// votes is the signatures on one message.
type votes[D any] struct {
	data       D
	signatures map[phase0.ValidatorIndex]*blst.P2Affine
	included   int // how many there were when a block was last seen to have them all
}

// add reports false if the validator has voted for something else in this slot.
func (p pool[D]) add(slot phase0.Slot, root phase0.Root, data D, voter phase0.ValidatorIndex, signature *blst.P2Affine,
) bool {
	for other, v := range p[slot] {
		if v.signatures[voter] != nil {
			return other == root
		}
	}
	if p[slot] == nil {
		p[slot] = map[phase0.Root]*votes[D]{}
	}
	if p[slot][root] == nil {
		p[slot][root] = &votes[D]{data: data, signatures: map[phase0.ValidatorIndex]*blst.P2Affine{}}
	}
	p[slot][root].signatures[voter] = signature
	return true
}

func (v *votes[D]) without(voters []phase0.ValidatorIndex) *votes[D] {
	rest := &votes[D]{data: v.data, signatures: maps.Clone(v.signatures)}
	for _, voter := range voters {
		delete(rest.signatures, voter)
	}
	return rest
}

type aggregate struct {
	bits      []byte
	signers   []phase0.ValidatorIndex
	signature phase0.BLSSignature
}

// aggregate sums the votes of some seats. Nil votes give the empty aggregate.
func (v *votes[D]) aggregate(seats []phase0.ValidatorIndex) aggregate {
	a := aggregate{bits: make([]byte, (len(seats)+7)/8)}
	var sum blst.P2
	for position, voter := range seats {
		if v != nil && v.signatures[voter] != nil {
			a.bits[position/8] |= 1 << (position % 8)
			a.signers = append(a.signers, voter)
			sum.AddAssign(v.signatures[voter])
		}
	}
	copy(a.signature[:], sum.Compress())
	return a
}

// bitlist appends the bit by which SSZ marks a list's length.
func bitlist(bits []byte, length int) []byte {
	list := make([]byte, length/8+1)
	copy(list, bits)
	list[length/8] |= 1 << (length % 8)
	return list
}

// chosen returns the seats whose bit is set.
func chosen[T any](bits []byte, seats []T) (signers []T) {
	for position, seat := range seats {
		if position/8 < len(bits) && bits[position/8]>>(position%8)&1 == 1 {
			signers = append(signers, seat)
		}
	}
	return signers
}

// attestationOf aggregates the votes of the wanted committees that have any.
func (c *Chain) attestationOf(v *votes[*phase0.AttestationData], wanted func(committee int) bool,
) (*electra.Attestation, []phase0.ValidatorIndex) {
	committeeBits := make([]byte, (c.rules.maxCommittees+7)/8)
	var seats []phase0.ValidatorIndex
	for k, members := range c.committees(v.data.Slot) {
		if wanted(k) && slices.ContainsFunc(members, func(m phase0.ValidatorIndex) bool {
			return v.signatures[m] != nil
		}) {
			committeeBits[k/8] |= 1 << (k % 8)
			seats = append(seats, members...)
		}
	}
	a := v.aggregate(seats)
	return &electra.Attestation{
		AggregationBits: bitlist(a.bits, len(seats)),
		Data:            v.data,
		Signature:       a.signature,
		CommitteeBits:   committeeBits,
	}, a.signers
}

// packAttestations takes the newest votes that no block has included yet.
func (c *Chain) packAttestations(b *block) {
	oldest := c.rules.firstSlot(max(c.rules.epochOf(b.Slot), 1) - 1)
	for after := b.Slot; after > oldest; after-- {
		slot := after - 1
		for _, v := range c.pools.attestations[slot] {
			if len(b.attestations) == maxAttestations {
				return
			}
			if v.included < len(v.signatures) && c.ledger.allIncluded(slot, maps.Keys(v.signatures)) {
				v.included = len(v.signatures)
			}
			if v.included == len(v.signatures) || *v.data.Source != c.source(v.data.Target.Epoch) {
				continue
			}
			attestation, signers := c.attestationOf(v, func(int) bool { return true })
			b.attestations = append(b.attestations, attestation)
			b.inclusions = append(b.inclusions, inclusion{kindAttestation, slot, v.data.Target.Root, signers})
		}
	}
}

func (c *Chain) packExits(b *block) {
	for index, exit := range c.pools.exits {
		if c.validators[index].Exit == farFuture && len(b.exits) < maxExits {
			b.exits = append(b.exits, exit)
		}
	}
}

func (c *Chain) packSyncAggregate(b *block) *altair.SyncAggregate {
	a := c.pools.syncMessages[b.Slot-1][b.ParentRoot].aggregate(c.syncCommittee(b.Slot - 1))
	b.inclusions = append(b.inclusions, inclusion{kind: kindSyncMessage, slot: b.Slot - 1, validators: a.signers})
	return &altair.SyncAggregate{SyncCommitteeBits: a.bits, SyncCommitteeSignature: a.signature}
}

func (c *Chain) packPayloadVotes(b *block) []*gloas.PayloadAttestation {
	packed := []*gloas.PayloadAttestation{}
	for _, v := range c.pools.payloadVotes[b.Slot-1] {
		if v.data.BeaconBlockRoot != b.ParentRoot {
			continue
		}
		a := v.aggregate(c.payloadCommittee(b.Slot - 1))
		packed = append(packed,
			&gloas.PayloadAttestation{AggregationBits: a.bits, Data: v.data, Signature: a.signature})
		b.inclusions = append(b.inclusions, inclusion{kind: kindPayloadVote, slot: b.Slot - 1, validators: a.signers})
	}
	return packed
}

func toGloas(attestations []*electra.Attestation) []*gloas.Attestation {
	converted := make([]*gloas.Attestation, len(attestations))
	for i, a := range attestations {
		converted[i] = (*gloas.Attestation)(a)
	}
	return converted
}
