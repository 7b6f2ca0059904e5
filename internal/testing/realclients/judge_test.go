package realclients

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// tally counts one kind of duty for one half of the validators.
type tally struct {
	due, included int
	reward        number // in gwei
}

func (t *tally) count(included bool) {
	t.due++
	if included {
		t.included++
	}
}

func (t tally) rate() float64 { return float64(t.reward) / float64(t.due) }

// score is how one half of the validators did.
type score struct {
	attestations, syncMessages, blocks tally
	rightHeads                         int
}

// clusterBlock is a block of the cluster that the chain took.
type clusterBlock struct {
	slot                number
	graffiti            string
	transactions, blobs int
	tips                number // in wei
}

// judge scores the chain by what one beacon node and its execution client say. It never hears from dvnode. It follows
// the chain closely, because the clients answer cheaply only for recent states.
type judge struct {
	*testing.T
	beacon    *beaconNode
	execution *executionClient

	seats        []number // the sync committee
	proposers    map[number]number
	lastRoot     string
	own, cluster score
	blocks       []clusterBlock
	exits        map[number]number // the slot of each validator's exit
}

func newJudge(t *testing.T, b *beaconNode, e *executionClient) *judge {
	return &judge{
		T: t, beacon: b, execution: e, proposers: map[number]number{}, exits: map[number]number{},
		seats: must[struct{ Validators []number }](b, "/eth/v1/beacon/states/head/sync_committees", nil).Validators,
	}
}

func (j *judge) scoreOf(validator number) *score {
	if inCluster(validator) {
		return &j.cluster
	}
	return &j.own
}

// missed fails the test for a validator of the cluster. A miss of the client's own is only noted.
func (j *judge) missed(what string, validators ...number) {
	j.Helper()
	if own := slices.DeleteFunc(slices.Clone(validators), inCluster); len(own) > 0 {
		j.Logf("%s of the client's own validators %v", what, own)
	}
	if ours := slices.DeleteFunc(validators, func(v number) bool { return !inCluster(v) }); len(ours) > 0 {
		j.Errorf("%s of the cluster's validators %v", what, ours)
	}
}

// learnProposers must be called during the epoch.
func (j *judge) learnProposers(epoch number) {
	for _, duty := range must[[]struct {
		Slot      number
		Validator number `json:"validator_index"`
	}](j.beacon, fmt.Sprintf("/eth/v1/validator/duties/proposer/%d", epoch), nil) {
		j.proposers[duty.Slot] = duty.Validator
	}
}

type block struct {
	ParentRoot string `json:"parent_root"`
	Body       struct {
		Graffiti      string
		Blobs         []string `json:"blob_kzg_commitments"`
		SyncAggregate struct {
			Bits string `json:"sync_committee_bits"`
		} `json:"sync_aggregate"`
		Exits []struct {
			Message struct {
				Validator number `json:"validator_index"`
			}
		} `json:"voluntary_exits"`
		Payload struct {
			Number       number  `json:"block_number"`
			BaseFee      number  `json:"base_fee_per_gas"`
			FeeRecipient address `json:"fee_recipient"`
			Transactions []string
		} `json:"execution_payload"`
	}
}

// slot scores a slot's block, and the sync messages in it. The slot must be too old to be reorged.
func (j *judge) slot(slot number) {
	proposer := j.proposers[slot]
	signed, err := ask[struct{ Message block }](j.beacon, fmt.Sprintf("/eth/v2/beacon/blocks/%d", slot), nil)
	j.scoreOf(proposer).blocks.count(err == nil)
	if errors.Is(err, errNotFound) {
		j.missed(fmt.Sprintf("slot %d lacks the block", slot), proposer)
		return
	}
	check(j.T, err)
	b := signed.Message
	if j.lastRoot != "" && b.ParentRoot != j.lastRoot {
		j.Errorf("slot %d does not build on the last block that was scored", slot)
	}
	j.lastRoot = must[struct{ Root string }](j.beacon, fmt.Sprintf("/eth/v1/beacon/blocks/%d/root", slot), nil).Root
	path := fmt.Sprintf("/eth/v1/beacon/rewards/blocks/%d", slot)
	j.scoreOf(proposer).blocks.reward += must[struct{ Total number }](j.beacon, path, nil).Total
	j.syncMessages(slot, fromHex(b.Body.SyncAggregate.Bits))
	for _, exit := range b.Body.Exits {
		j.exits[exit.Message.Validator] = slot
	}
	if inCluster(proposer) {
		j.fees(slot, b)
	}
}

func (j *judge) syncMessages(slot number, bits []byte) {
	absent := map[number]bool{}
	for seat, validator := range j.seats {
		included := bits[seat/8]>>(seat%8)&1 == 1
		if j.scoreOf(validator).syncMessages.count(included); !included {
			absent[validator] = true
		}
	}
	j.missed(fmt.Sprintf("slot %d lacks sync messages", slot), slices.Sorted(maps.Keys(absent))...)
	for _, r := range must[[]struct {
		Validator number `json:"validator_index"`
		Reward    number
	}](j.beacon, fmt.Sprintf("/eth/v1/beacon/rewards/sync_committee/%d", slot), everyone()) {
		j.scoreOf(r.Validator).syncMessages.reward += r.Reward
	}
}

// fees requires that all the tips of a block of the cluster arrived in its account.
func (j *judge) fees(slot number, b block) {
	payload := b.Body.Payload
	if payload.FeeRecipient != clusterRecipient {
		j.Errorf("the cluster's block of slot %d pays %s", slot, payload.FeeRecipient)
	}
	tips := j.execution.tips(payload.Number, payload.BaseFee)
	before := j.execution.balance(clusterRecipient, payload.Number-1)
	if got := j.execution.balance(clusterRecipient, payload.Number) - before; got != tips {
		j.Errorf("the cluster's block of slot %d has %d wei in tips, and its fee recipient got %d", slot, tips, got)
	}
	// Prysm adds the clients' versions, after a space.
	graffiti, _, _ := strings.Cut(string(bytes.TrimRight(fromHex(b.Body.Graffiti), "\x00")), " ")
	j.blocks = append(j.blocks, clusterBlock{slot, graffiti, len(payload.Transactions), len(b.Body.Blobs), tips})
}

// liveness must be called in the next epoch, which is as far back as a beacon node has to answer.
func (j *judge) liveness(epoch number) {
	absent := everyone()
	for _, v := range must[[]struct {
		Index number
		Live  bool `json:"is_live"`
	}](j.beacon, fmt.Sprintf("/eth/v1/validator/liveness/%d", epoch), everyone()) {
		absent = slices.DeleteFunc(absent, func(index number) bool { return v.Live && index == v.Index })
	}
	j.missed(fmt.Sprintf("epoch %d shows no liveness", epoch), absent...)
}

// attestations scores an epoch once the next is over. An attestation counts if its source and target were rewarded.
func (j *judge) attestations(epoch number) {
	var absent []number
	for _, r := range must[struct {
		Total []struct {
			Validator                        number `json:"validator_index"`
			Head, Source, Target, Inactivity number
		} `json:"total_rewards"`
	}](j.beacon, fmt.Sprintf("/eth/v1/beacon/rewards/attestations/%d", epoch), everyone()).Total {
		s, included := j.scoreOf(r.Validator), r.Source > 0 && r.Target > 0
		s.attestations.reward += r.Head + r.Source + r.Target + r.Inactivity
		if s.attestations.count(included); !included {
			absent = append(absent, r.Validator)
		}
		if r.Head > 0 {
			s.rightHeads++
		}
	}
	j.missed(fmt.Sprintf("epoch %d lacks attestations", epoch), absent...)
}

// rewards returns what the cluster earned, as a part of what the client's own validators earn for as many duties of
// each kind. Plain sums would measure the luck of the draw for blocks and sync seats.
func (j *judge) rewards() float64 {
	var earned, fair float64
	row := func(kind string, cluster, own tally) {
		j.Logf("%s: the cluster %d of %d for %d gwei, the client's own %d of %d for %d gwei: %.2f %% for each",
			kind, cluster.included, cluster.due, cluster.reward, own.included, own.due, own.reward,
			100*cluster.rate()/own.rate())
		if cluster.due == 0 || own.reward <= 0 {
			j.Errorf("there are no %s to compare", kind)
		}
		earned += float64(cluster.reward)
		fair += own.rate() * float64(cluster.due)
	}
	row("attestations", j.cluster.attestations, j.own.attestations)
	row("sync messages", j.cluster.syncMessages, j.own.syncMessages)
	row("blocks", j.cluster.blocks, j.own.blocks)
	j.Logf("rewarded head votes: the cluster %d, the client's own %d", j.cluster.rightHeads, j.own.rightHeads)
	return earned / fair
}

func everyone() (all []number) {
	for index := range number(validators) {
		all = append(all, index)
	}
	return all
}
