package chain

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

const syncDistance = 100

func (e *Endpoint) answer(data any) *reply {
	return &reply{data: data, fields: map[string]any{"execution_optimistic": e.faults.Optimistic, "finalized": false}}
}

func (e *Endpoint) genesis(*request) (*reply, error) {
	c := e.chain
	return &reply{data: map[string]string{
		"genesis_time":            strconv.FormatInt(c.config.Genesis.Unix()+e.faults.GenesisShift, 10),
		"genesis_validators_root": c.rules.validatorsRoot.String(),
		"genesis_fork_version":    c.config.Preset.Network(),
	}}, nil
}

func (e *Endpoint) syncing(*request) (*reply, error) {
	distance := 0
	if e.faults.Syncing {
		distance = syncDistance
	}
	return &reply{data: map[string]any{
		"head_slot":     fmt.Sprint(uint64(e.head().Slot)),
		"sync_distance": strconv.Itoa(distance),
		"is_syncing":    e.faults.Syncing,
		"is_optimistic": e.faults.Optimistic,
		"el_offline":    e.faults.ExecutionOffline,
	}}, nil
}

func (e *Endpoint) validators(r *request) (*reply, error) {
	var query struct{ IDs, Statuses []string }
	if err := r.decode(r.body, &query); err != nil {
		return nil, err
	}
	if len(query.IDs) == 0 {
		return nil, refuse("asking for every validator would download gigabytes from a real node")
	}
	c, epoch := e.chain, e.chain.currentEpoch()
	found := []*apiv1.Validator{}
	for _, id := range query.IDs {
		var key phase0.BLSPubKey
		number, err := strconv.ParseUint(id, 10, 64)
		index, known := phase0.ValidatorIndex(number), c.exists(phase0.ValidatorIndex(number))
		if decodeHex(key[:], id) {
			index, known = c.indexOf[key]
		} else if err != nil {
			return nil, refuse("%q is neither an index nor a public key", id)
		}
		if !known || c.validators[index].Deposit > epoch {
			continue
		}
		v := c.describe(index, epoch)
		matches := func(status string) bool { return strings.HasPrefix(v.Status.String(), status) }
		if len(query.Statuses) == 0 || slices.ContainsFunc(query.Statuses, matches) {
			found = append(found, v)
		}
	}
	return e.answer(found), nil
}

func (e *Endpoint) committees(r *request) (*reply, error) {
	c, slot := e.chain, r.slot()
	if err := cmp.Or(r.err, c.requireDrawn(c.rules.epochOf(slot))); err != nil {
		return nil, err
	}
	var found []*apiv1.BeaconCommittee
	for k, members := range c.committees(slot) {
		found = append(found, &apiv1.BeaconCommittee{Slot: slot, Index: phase0.CommitteeIndex(k), Validators: members})
	}
	return e.answer(found), nil
}

func (e *Endpoint) syncCommittee(r *request) (*reply, error) {
	c, epoch := e.chain, phase0.Epoch(r.number("epoch"))
	if err := cmp.Or(r.err, c.requireSyncDrawn(epoch)); err != nil {
		return nil, err
	}
	seats := c.syncCommitteeOf(epoch)
	return e.answer(&apiv1.SyncCommittee{Validators: seats,
		ValidatorAggregates: slices.Collect(slices.Chunk(seats, len(seats)/syncSubnets))}), nil
}

func (e *Endpoint) finality(*request) (*reply, error) {
	c, epoch := e.chain, e.chain.currentEpoch()
	return e.answer(&apiv1.Finality{
		Justified:         new(c.source(epoch)),
		PreviousJustified: new(c.source(max(epoch, 1) - 1)),
		Finalized:         new(c.finalized),
	}), nil
}

// fromBlock resolves the block that the path names.
func (e *Endpoint) fromBlock(read func(*block) *reply) handler {
	return e.locked(func(r *request) (*reply, error) {
		c := e.chain
		var b *block
		switch id := r.text("block"); {
		case id == "head":
			b = e.head()
		case id == "genesis":
			b = c.blocks[0]
		case id == "finalized":
			b = c.blockAt(c.rules.firstSlot(c.finalized.Epoch))
		case strings.HasPrefix(id, "0x"):
			b = c.known[r.root("block")]
		default:
			if slot := phase0.Slot(r.number("block")); c.blockAt(slot).Slot == slot {
				b = c.blockAt(slot)
			}
		}
		if r.err != nil || b == nil {
			return nil, cmp.Or(r.err, notFound("no such block"))
		}
		return read(b), nil
	})
}

func (e *Endpoint) header(b *block) *reply {
	return e.answer(&apiv1.BeaconBlockHeader{
		Root:      b.root,
		Canonical: e.chain.blockAt(b.Slot) == b,
		Header:    &phase0.SignedBeaconBlockHeader{Message: &b.BeaconBlockHeader, Signature: b.signature},
	})
}

func (e *Endpoint) blockRoot(b *block) *reply {
	return e.answer(map[string]string{"root": b.root.String()})
}

func (e *Endpoint) blockAttestations(b *block) *reply {
	answer := e.answer(append([]*electra.Attestation{}, b.attestations...))
	answer.version = e.chain.rules.versionAt(b.Slot)
	return answer
}
