package chain

import (
	"cmp"
	"slices"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

const farTargetEpochs = 1000

// requireDrawn admits the epochs whose duties are known and not yet pruned.
func (c *Chain) requireDrawn(epoch phase0.Epoch) error {
	if epoch > c.rules.epochOf(c.slotAt(c.now().Add(clockDisparity)))+1 {
		return refuse("epoch %d is beyond the next epoch", epoch)
	}
	if epoch+epochsKept < c.currentEpoch() {
		return notFound("epoch %d has been pruned", epoch)
	}
	return nil
}

// dutyQuery reads an epoch and a list of validators, and leaves out those that do not exist.
func (e *Endpoint) dutyQuery(r *request) (phase0.Epoch, []phase0.ValidatorIndex, error) {
	var indices []phase0.ValidatorIndex
	epoch := phase0.Epoch(r.number("epoch"))
	err := cmp.Or(r.err, r.decode(r.body, &indices))
	if err == nil && len(indices) == 0 {
		err = refuse("the list of validators is empty")
	}
	return epoch, slices.DeleteFunc(indices, func(v phase0.ValidatorIndex) bool { return !e.chain.exists(v) }), err
}

func (e *Endpoint) dutyAnswer(duties any, epoch, back phase0.Epoch) *reply {
	answer := e.answer(duties)
	answer.fields["dependent_root"] = e.chain.dependentRoot(e.chain.head(), epoch, back).String()
	return answer
}

func (e *Endpoint) attesterDuties(r *request) (*reply, error) {
	c := e.chain
	epoch, indices, err := e.dutyQuery(r)
	if err = cmp.Or(err, c.requireDrawn(epoch)); err != nil {
		return nil, err
	}
	duties := []*apiv1.AttesterDuty{}
	for _, v := range indices {
		if seat, ok := c.draw(epoch).seats[v]; ok {
			committees := c.committees(seat.slot)
			duties = append(duties, &apiv1.AttesterDuty{
				PubKey:                  c.validators[v].PublicKey,
				Slot:                    seat.slot,
				ValidatorIndex:          v,
				CommitteeIndex:          seat.committee,
				CommitteeLength:         uint64(len(committees[seat.committee])),
				CommitteesAtSlot:        uint64(len(committees)),
				ValidatorCommitteeIndex: uint64(seat.position),
			})
		}
	}
	return e.dutyAnswer(duties, epoch, 1), nil
}

// proposerDuties serves both versions of the route, whose dependent roots lie an epoch apart.
func (e *Endpoint) proposerDuties(back phase0.Epoch) handler {
	return func(r *request) (*reply, error) {
		c, epoch := e.chain, phase0.Epoch(r.number("epoch"))
		if err := cmp.Or(r.err, c.requireDrawn(epoch)); err != nil {
			return nil, err
		}
		var duties []*apiv1.ProposerDuty
		for i, v := range c.draw(epoch).proposers {
			slot := c.rules.firstSlot(epoch) + phase0.Slot(i)
			duties = append(duties,
				&apiv1.ProposerDuty{PubKey: c.validators[v].PublicKey, Slot: slot, ValidatorIndex: v})
		}
		return e.dutyAnswer(duties, epoch, back), nil
	}
}

func (e *Endpoint) syncDuties(r *request) (*reply, error) {
	c := e.chain
	epoch, indices, err := e.dutyQuery(r)
	if err != nil {
		return nil, err
	}
	if err := c.requireSyncDrawn(epoch); err != nil {
		return nil, err
	}
	seats := map[phase0.ValidatorIndex][]phase0.CommitteeIndex{}
	for position, v := range c.syncCommitteeOf(epoch) {
		seats[v] = append(seats[v], phase0.CommitteeIndex(position))
	}
	duties := []*apiv1.SyncCommitteeDuty{}
	for _, v := range indices {
		if seats[v] != nil {
			duties = append(duties, &apiv1.SyncCommitteeDuty{
				PubKey: c.validators[v].PublicKey, ValidatorIndex: v, ValidatorSyncCommitteeIndices: seats[v],
			})
		}
	}
	return e.answer(duties), nil
}

func (c *Chain) requireSyncDrawn(epoch phase0.Epoch) error {
	if uint64(epoch)/c.rules.syncPeriod > uint64(c.currentEpoch())/c.rules.syncPeriod+1 {
		return refuse("epoch %d is beyond the next sync committee period", epoch)
	}
	return nil
}

func (e *Endpoint) payloadDuties(r *request) (*reply, error) {
	c := e.chain
	epoch, indices, err := e.dutyQuery(r)
	if err = cmp.Or(err, c.requireDrawn(epoch)); err != nil {
		return nil, err
	}
	if min(epoch, c.currentEpoch()) < c.rules.gloasEpoch {
		return nil, refuse("there are no payload committees until Gloas begins")
	}
	duties := []*apiv1.PTCDuty{}
	for _, v := range indices {
		if seat, ok := c.draw(epoch).seats[v]; ok && slices.Contains(c.payloadCommittee(seat.slot), v) {
			duties = append(duties,
				&apiv1.PTCDuty{PubKey: c.validators[v].PublicKey, Slot: seat.slot, ValidatorIndex: v})
		}
	}
	return e.dutyAnswer(duties, epoch, 1), nil
}

func (e *Endpoint) liveness(r *request) (*reply, error) {
	c := e.chain
	epoch, indices, err := e.dutyQuery(r)
	if err != nil {
		return nil, err
	}
	if now := c.currentEpoch(); epoch > now+1 || epoch+1 < now {
		return nil, refuse("epoch %d is too far from now", epoch)
	}
	found := []*apiv1.ValidatorLiveness{}
	for _, v := range indices {
		found = append(found, &apiv1.ValidatorLiveness{Index: v, IsLive: c.draw(epoch).live[v]})
	}
	return &reply{data: found}, nil
}

func (e *Endpoint) attestationData(r *request) (*reply, error) {
	slot := r.slot()
	if err := cmp.Or(r.err, e.chain.requireRecent(slot, r.received)); err != nil {
		return nil, err
	}
	data := e.chain.attestationData(slot, e.head())
	if e.faults.WrongSource {
		data.Source.Root = hashPair(data.Source.Root, phase0.Root{})
	}
	if e.faults.FarTarget {
		data.Target.Epoch += farTargetEpochs
	}
	data.BeaconBlockRoot = e.claimed(data.BeaconBlockRoot)
	return &reply{data: data}, nil
}

// claimed is the root that the endpoint gives for its head.
func (e *Endpoint) claimed(head phase0.Root) phase0.Root {
	if e.faults.Optimistic || e.faults.ExecutionOffline || e.faults.Lies {
		return hashPair(head, phase0.Root{})
	}
	return head
}

func (e *Endpoint) aggregateAttestation(r *request) (*reply, error) {
	c, slot, committee := e.chain, r.slot(), int(r.number("committee_index"))
	votes := c.pools.attestations[slot][r.root("attestation_data_root")]
	if r.err == nil && votes != nil {
		wanted := func(k int) bool { return k == committee }
		if attestation, signers := c.attestationOf(votes, wanted); len(signers) > 0 {
			a := e.distorted(aggregate{attestation.AggregationBits, signers, attestation.Signature},
				func(absent []phase0.ValidatorIndex) aggregate {
					fewer, left := c.attestationOf(votes.without(absent), wanted)
					return aggregate{fewer.AggregationBits, left, fewer.Signature}
				})
			attestation.AggregationBits, attestation.Signature = a.bits, a.signature
			return &reply{data: attestation, version: c.rules.versionAt(slot)}, nil
		}
	}
	return nil, cmp.Or(r.err, notFound("no such attestations"))
}

func (e *Endpoint) contribution(r *request) (*reply, error) {
	c, slot, subnet, root := e.chain, r.slot(), r.number("subcommittee_index"), r.root("beacon_block_root")
	if err := cmp.Or(r.err, requireSubnet(subnet)); err != nil {
		return nil, err
	}
	if votes := c.pools.syncMessages[slot][root]; votes != nil {
		if a := votes.aggregate(c.syncSubcommittee(slot, subnet)); len(a.signers) > 0 {
			a = e.distorted(a, func(absent []phase0.ValidatorIndex) aggregate {
				return votes.without(absent).aggregate(c.syncSubcommittee(slot, subnet))
			})
			return &reply{data: &altair.SyncCommitteeContribution{
				Slot: slot, BeaconBlockRoot: root, SubcommitteeIndex: subnet, AggregationBits: a.bits,
				Signature: a.signature,
			}}, nil
		}
	}
	return nil, notFound("no such sync messages")
}

// distorted applies the endpoint's faults to an aggregate, given a way to make it without some voters.
func (e *Endpoint) distorted(a aggregate, without func([]phase0.ValidatorIndex) aggregate) aggregate {
	if e.faults.FewerVotes <= 0 && !e.faults.Lies {
		return a
	}
	voters := slices.Compact(slices.Sorted(slices.Values(a.signers)))
	absent := min(max(0, e.faults.FewerVotes), len(voters)-1)
	if a = without(voters[:absent]); e.faults.Lies {
		a.signature = without(voters[:absent+1]).signature
	}
	return a
}

func requireSubnet(subnet uint64) error {
	if subnet >= syncSubnets {
		return refuse("there is no subcommittee %d", subnet)
	}
	return nil
}

func (e *Endpoint) payloadVoteData(r *request) (*reply, error) {
	c, slot := e.chain, r.slot()
	if err := cmp.Or(r.err, c.rules.requireGloas(slot), c.requireRecent(slot, r.received)); err != nil {
		return nil, err
	}
	b := e.head().ancestorAt(slot)
	if b.Slot != slot {
		return &reply{}, nil
	}
	due := c.SlotStart(slot).Add(c.config.SlotTime * payloadDueBPS / 10_000)
	return &reply{version: c.rules.versionAt(slot), ssz: true, data: &gloas.PayloadAttestationData{
		BeaconBlockRoot:   b.root,
		Slot:              slot,
		PayloadPresent:    c.hasPayload(b) && b.revealed.Before(due),
		BlobDataAvailable: c.hasPayload(b),
	}}, nil
}

func (e *Endpoint) subscribe(what sighting) handler {
	return func(r *request) (*reply, error) {
		var subscriptions []struct {
			Validator phase0.ValidatorIndex `json:"validator_index"`
		}
		err := r.decode(r.body, &subscriptions)
		e.chain.mu.Lock()
		defer e.chain.mu.Unlock()
		for _, s := range subscriptions {
			if e.chain.exists(s.Validator) {
				e.chain.ledger.saw(what, s.Validator)
			}
		}
		return nil, err
	}
}
