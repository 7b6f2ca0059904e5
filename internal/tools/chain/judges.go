package chain

import (
	"cmp"
	"slices"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// registrationLead is how far in the future relays let a registration be dated.
const registrationLead = 10 * time.Second

// newSubmissions returns the routes that take lists of signed messages. Each judge follows
// the gossip rules of its message.
func (c *Chain) newSubmissions() map[string]handler {
	return map[string]handler{
		"POST /eth/v2/beacon/pool/attestations":          newBatches(c, 240, c.judgeAttestation),
		"POST /eth/v2/validator/aggregate_and_proofs":    newBatches(c, 0, c.judgeAggregate),
		"POST /eth/v1/beacon/pool/sync_committees":       newBatches(c, 0, c.judgeSyncMessage),
		"POST /eth/v1/validator/contribution_and_proofs": newBatches(c, 0, c.judgeContribution),
		"POST /eth/v1/beacon/pool/payload_attestations":  newBatches(c, 146, c.judgePayloadVote),
		"POST /eth/v1/validator/proposer_preferences":    newBatches(c, 172, c.judgePreferences),
		"POST /eth/v1/validator/register_validator":      newBatches(c, 180, c.judgeRegistration),
	}
}

func (r *rules) attestationRoot(data *phase0.AttestationData, root phase0.Root) phase0.Root {
	return r.signingRoot(domainAttester, r.firstSlot(data.Target.Epoch), root)
}

func (r *rules) selectionRoot(slot phase0.Slot) phase0.Root {
	return r.signingRoot(domainSelection, slot, numberRoot(slot))
}

func (r *rules) syncSelectionRoot(slot phase0.Slot, subnet uint64) phase0.Root {
	return r.signingRoot(domainSyncSelection, slot, hashPair(numberRoot(slot), numberRoot(subnet)))
}

// judgeAttestation checks the signature first, so that the slasher also sees refused votes.
func (c *Chain) judgeAttestation(r *request, a *electra.SingleAttestation) (hearing, error) {
	data, voter, root := a.Data, a.AttesterIndex, c.rules.root(a.Data)
	signed := claimBy(voter, "attestation", c.rules.attestationRoot(data, root), a.Signature)
	return hearing{[]*claim{signed}, func() error {
		c.slasher.sawVote(signed.signers, data, root)
		if err := c.checkVote(r, data); err != nil {
			return err
		}
		d := c.draw(data.Target.Epoch)
		if place, ok := d.seats[voter]; !ok || place.slot != data.Slot || place.committee != a.CommitteeIndex {
			return refuse("validator %d is not in committee %d of slot %d", voter, a.CommitteeIndex, data.Slot)
		}
		if !c.pools.attestations.add(data.Slot, root, data, voter, signed.point) {
			return refuse("validator %d has already attested differently in slot %d", voter, data.Slot)
		}
		d.live[voter] = true
		// Gossip does not look at the source, but no block can include a wrong one.
		if *data.Source != c.source(data.Target.Epoch) {
			c.ledger.mark(kindAttestation, data.Slot, wrongSource, voter)
			return nil
		}
		c.done(kindAttestation, data.Slot, seat{validator: voter}, r.received)
		shared := c.pools.attestations[data.Slot][root].data
		c.ledger.update(kindAttestation, data.Slot, seat{validator: voter}, func(e *entry) { e.vote = shared })
		return nil
	}}, nil
}

func (c *Chain) checkVote(r *request, data *phase0.AttestationData) error {
	epoch, b := c.rules.epochOf(data.Slot), c.known[data.BeaconBlockRoot]
	switch err := cmp.Or(c.requireRecent(data.Slot, r.received), r.requireVersion(data.Slot)); {
	case err != nil:
		return err
	case data.Target.Epoch != epoch:
		return refuse("the target epoch is not the slot's epoch")
	case b == nil:
		return refuse("unknown block %s", data.BeaconBlockRoot)
	case b.Slot > data.Slot:
		return refuse("the block voted for is later than the attestation")
	case data.Target.Root != b.ancestorAt(c.rules.firstSlot(epoch)).root:
		return refuse("the target is not the checkpoint of the block voted for")
	case data.Index == 0:
		return nil
	case data.Index > 1 || !c.rules.isGloas(data.Slot) || b.Slot == data.Slot || !c.hasPayload(b):
		return refuse("the index %d is not allowed for this block", data.Index)
	}
	return nil
}

// judgeAggregate decodes Gloas's aggregates as Electra's: they differ only in their root.
func (c *Chain) judgeAggregate(r *request, signed *electra.SignedAggregateAndProof) (hearing, error) {
	m, a := signed.Message, signed.Message.Aggregate
	slot := a.Data.Slot
	if err := c.requireRecent(slot, r.received); err != nil {
		return hearing{}, err
	}
	named := chosen(a.CommitteeBits, make([]struct{}, 8*len(a.CommitteeBits)))
	committees := chosen(a.CommitteeBits, c.committees(slot))
	if len(named) != 1 || len(committees) != 1 || uint64(len(a.CommitteeBits)) != (c.rules.maxCommittees+7)/8 {
		return hearing{}, refuse("the committee bits must name exactly one committee of the slot")
	}
	committee := committees[0]
	if a.AggregationBits.Len() != uint64(len(committee)) {
		return hearing{}, refuse("wrong number of aggregation bits")
	}
	root := c.rules.root(m)
	if c.rules.isGloas(slot) {
		root = c.rules.root(&gloas.AggregateAndProof{
			AggregatorIndex: m.AggregatorIndex, Aggregate: (*gloas.Attestation)(a), SelectionProof: m.SelectionProof,
		})
	}
	dataRoot := c.rules.root(a.Data)
	votes := &claim{
		what: "aggregate", signers: chosen(a.AggregationBits, committee),
		root: c.rules.attestationRoot(a.Data, dataRoot), signature: a.Signature,
	}
	return hearing{[]*claim{
		claimBy(m.AggregatorIndex, "selection proof", c.rules.selectionRoot(slot), m.SelectionProof),
		claimBy(m.AggregatorIndex, "aggregate and proof", c.rules.signingRoot(domainAggregate, slot, root),
			signed.Signature),
		votes,
	}, func() error {
		c.slasher.sawVote(votes.signers, a.Data, dataRoot)
		if err := cmp.Or(requireAggregator(m.AggregatorIndex, committee, m.SelectionProof),
			c.checkVote(r, a.Data)); err != nil {
			return err
		}
		c.done(kindAggregate, slot, seat{validator: m.AggregatorIndex}, r.received)
		return nil
	}}, nil
}

func requireAggregator(v phase0.ValidatorIndex, committee []phase0.ValidatorIndex, proof phase0.BLSSignature) error {
	if !slices.Contains(committee, v) || !isAggregator(proof[:], len(committee)) {
		return refuse("validator %d was not selected to aggregate for this committee", v)
	}
	return nil
}

func (c *Chain) judgeSyncMessage(r *request, m *altair.SyncCommitteeMessage) (hearing, error) {
	if err := c.requireCurrent(m.Slot, r.received); err != nil {
		return hearing{}, err
	}
	if !slices.Contains(c.syncCommittee(m.Slot), m.ValidatorIndex) {
		return hearing{}, refuse("validator %d is not in the sync committee for slot %d", m.ValidatorIndex, m.Slot)
	}
	signed := claimBy(m.ValidatorIndex, "sync message", c.rules.signingRoot(domainSync, m.Slot, m.BeaconBlockRoot),
		m.Signature)
	return hearing{[]*claim{signed}, func() error {
		c.pools.syncMessages.add(m.Slot, m.BeaconBlockRoot, struct{}{}, m.ValidatorIndex, signed.point)
		c.done(kindSyncMessage, m.Slot, seat{validator: m.ValidatorIndex}, r.received)
		return nil
	}}, nil
}

func (c *Chain) judgeContribution(r *request, signed *altair.SignedContributionAndProof) (hearing, error) {
	m, part := signed.Message, signed.Message.Contribution
	slot, subnet := part.Slot, part.SubcommitteeIndex
	if err := cmp.Or(c.requireCurrent(slot, r.received), requireSubnet(subnet)); err != nil {
		return hearing{}, err
	}
	seats := c.syncSubcommittee(slot, subnet)
	if err := requireAggregator(m.AggregatorIndex, seats, m.SelectionProof); err != nil {
		return hearing{}, err
	}
	if len(part.AggregationBits) != len(seats)/8 {
		return hearing{}, refuse("wrong number of aggregation bits")
	}
	return hearing{[]*claim{
		claimBy(m.AggregatorIndex, "sync selection proof", c.rules.syncSelectionRoot(slot, subnet), m.SelectionProof),
		claimBy(m.AggregatorIndex, "contribution and proof",
			c.rules.signingRoot(domainContribution, slot, c.rules.root(m)), signed.Signature),
		{
			what: "contribution", signers: chosen(part.AggregationBits, seats),
			root: c.rules.signingRoot(domainSync, slot, part.BeaconBlockRoot), signature: part.Signature,
		},
	}, func() error {
		c.done(kindContribution, slot, seat{m.AggregatorIndex, subnet}, r.received)
		return nil
	}}, nil
}

func (c *Chain) judgePayloadVote(r *request, m *gloas.PayloadAttestationMessage) (hearing, error) {
	slot, b, root := m.Data.Slot, c.known[m.Data.BeaconBlockRoot], c.rules.root(m.Data)
	switch err := cmp.Or(c.rules.requireGloas(slot), c.requireCurrent(slot, r.received)); {
	case err != nil:
		return hearing{}, err
	case b == nil || b.Slot != slot:
		return hearing{}, refuse("%s is not the block of slot %d", m.Data.BeaconBlockRoot, slot)
	case !slices.Contains(c.payloadCommittee(slot), m.ValidatorIndex):
		return hearing{}, refuse("validator %d is not in the payload committee of slot %d", m.ValidatorIndex, slot)
	}
	signed := claimBy(m.ValidatorIndex, "payload attestation", c.rules.signingRoot(domainPayloadVote, slot, root),
		m.Signature)
	return hearing{[]*claim{signed}, func() error {
		c.pools.payloadVotes.add(slot, root, m.Data, m.ValidatorIndex, signed.point)
		c.done(kindPayloadVote, slot, seat{validator: m.ValidatorIndex}, r.received)
		return nil
	}}, nil
}

func (c *Chain) judgePreferences(r *request, signed *gloas.SignedProposerPreferences) (hearing, error) {
	m := signed.Message
	slot, epoch := m.ProposalSlot, c.rules.epochOf(m.ProposalSlot)
	switch err := c.rules.requireGloas(slot); {
	case err != nil:
		return hearing{}, err
	case slot <= c.slotAt(r.received.Add(-clockDisparity)):
		return hearing{}, refuse("slot %d has already begun", slot)
	case epoch > c.currentEpoch()+1:
		return hearing{}, refuse("slot %d is beyond the next epoch", slot)
	case m.DependentRoot != c.dependentRoot(c.head(), epoch, 1):
		return hearing{}, refuse("wrong dependent root for slot %d", slot)
	case m.ValidatorIndex != c.proposer(slot):
		return hearing{}, refuse("validator %d does not propose in slot %d", m.ValidatorIndex, slot)
	}
	root := c.rules.signingRoot(domainPreferences, slot, c.rules.root(m))
	return hearing{[]*claim{claimBy(m.ValidatorIndex, "proposer preferences", root, signed.Signature)}, func() error {
		c.pools.preferences[slot] = cmp.Or(c.pools.preferences[slot], m)
		c.ledger.saw(seenPreferences, m.ValidatorIndex)
		return nil
	}}, nil
}

// judgeRegistration passes over unknown keys, as a real node does, and keeps only a
// registration that is newer than the last, as a relay does.
func (c *Chain) judgeRegistration(r *request, signed *apiv1.SignedValidatorRegistration) (hearing, error) {
	m := signed.Message
	index, known := c.indexOf[m.Pubkey]
	earlier := c.pools.registrations[index]
	if !known || earlier != nil && earlier.Signature == signed.Signature {
		return hearing{}, nil
	}
	if m.Timestamp.After(r.received.Add(registrationLead)) {
		return hearing{}, refuse("the registration of validator %d is dated in the future", index)
	}
	object, err := m.HashTreeRoot() // the same on every preset
	if err != nil {
		return hearing{}, err
	}
	root := signingRoot(phase0.DomainType{0, 0, 0, 1}, c.rules.preset.version(genesisFork), phase0.Root{}, object)
	return hearing{[]*claim{claimBy(index, "registration", root, signed.Signature)}, func() error {
		if earlier == nil || m.Timestamp.After(earlier.Message.Timestamp) {
			c.pools.registrations[index] = signed
		}
		c.ledger.saw(seenRegistration, index)
		return nil
	}}, nil
}
