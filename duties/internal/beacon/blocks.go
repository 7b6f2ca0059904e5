package beacon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/api"
	apielectra "github.com/attestantio/go-eth2-client/api/v1/electra"
	apifulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	apigloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"github.com/holiman/uint256"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// builderHeader names the builder whose bid a block has, so that the signed block can be passed to it.
const builderHeader = "Eth-Builder-Url"

var errBlockIsOut = errors.New("has the slot's block already")

// BlockOrder asks for a block.
type BlockOrder struct {
	Slot   phase0.Slot
	Randao phase0.BLSSignature
	// Graffiti is left to the beacon node if it is zero.
	Graffiti [32]byte
	// Boost is the percentage at which a builder's bid counts against a local payload. At 0 none is wanted.
	Boost uint64
	// Builders are asked for their bids, from Gloas on.
	Builders []*gloas.BuilderEntry
	// Check refuses a block, so that another node's is taken.
	Check func(*eth.Block) error
}

func (o BlockOrder) query() string {
	query := fmt.Sprintf("randao_reveal=%#x", o.Randao[:])
	if o.Graffiti != [32]byte{} {
		query += fmt.Sprintf("&graffiti=%#x", o.Graffiti[:])
	}
	return query
}

// Proposal is a block as the value to agree on, and its blobs.
type Proposal struct {
	Value []byte
	Block *eth.Block
	Blobs eth.Blobs
	// Worth is what its payload pays the proposer, or 0 if the node does not say.
	Worth phase0.Gwei
}

// Block has every usable node build a block, and returns the best that has come by timing.BestBlock,
// or else the first to come after that. The newest view of the chain counts first, and then the worth.
func (p *Pool) Block(ctx context.Context, order BlockOrder) (Proposal, error) {
	waiting := p.ranked()
	if len(waiting) == 0 {
		return Proposal{}, p.noneUsable()
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	chain, answers := p.Spec(), make(chan answer[Proposal], len(waiting))
	views := p.views()
	for _, n := range waiting {
		go call(ctx, n, func(ctx context.Context, n *node) (Proposal, error) {
			// Prysm would drop the slot's attestations from its pool, as too new for the block.
			if views[n].HeadSlot >= order.Slot && n.hasBlockIn(ctx, order.Slot) {
				return Proposal{}, errBlockIsOut
			}
			return n.produce(ctx, chain, order)
		}, answers)
	}

	var best answer[Proposal]
	var err error
	deadline := time.After(time.Until(chain.Start(order.Slot).Add(chain.Scale(timing.BestBlock))))
	mayDoBetter := func(n *node) bool { return best.from == nil || compareViews(views[n], views[best.from]) <= 0 }
	for slices.ContainsFunc(waiting, mayDoBetter) && (deadline != nil || best.from == nil) {
		select {
		case <-deadline:
			deadline = nil
		case a := <-answers: // Each comes, at the latest when ctx ends.
			waiting = slices.DeleteFunc(waiting, func(n *node) bool { return n == a.from })
			if err = cmp.Or(err, a.err); a.err == nil && (best.from == nil || cmp.Or(
				compareViews(views[a.from], views[best.from]),
				cmp.Compare(order.weigh(best.value), order.weigh(a.value)),
				cmp.Compare(slices.Index(p.nodes, a.from), slices.Index(p.nodes, best.from)),
			) < 0) {
				best = a
			}
		}
	}
	if best.from == nil {
		return Proposal{}, err
	}
	return best.value, nil
}

// hasBlockIn does not go by the head's slot alone, since a wrong yes could cost a block.
func (n *node) hasBlockIn(ctx context.Context, slot phase0.Slot) bool {
	_, err := n.blockRoot(ctx, slot)
	return err == nil
}

func (p *Pool) views() map[*node]Health {
	views := map[*node]Health{}
	for i, health := range p.Health() {
		views[p.nodes[i]] = health
	}
	return views
}

// weigh compares the blocks of several nodes as each compares a builder's with its own.
func (o BlockOrder) weigh(p Proposal) float64 {
	if p.Block.FromBuilder() {
		return float64(p.Worth) * float64(o.Boost) / 100
	}
	return float64(p.Worth)
}

func (n *node) produce(ctx context.Context, chain *eth.Spec, order BlockOrder) (p Proposal, _ error) {
	request, encode := n.orderFulu, encodeFulu
	if chain.IsGloas(order.Slot) {
		request, encode = n.orderGloas, encodeGloas
	}
	answer, err := request(ctx, chain, order)
	if err == nil {
		p.Value, p.Blobs, err = encode(chain, answer)
	}
	if err != nil {
		return p, err
	}
	if p.Block, err = chain.DecodeBlock(order.Slot, p.Value); err == nil {
		err = order.Check(p.Block)
	}
	if err != nil {
		return p, unusable{err}
	}
	var isBid bool
	if p.Worth, isBid = p.Block.Bid(); isBid {
		p.Block.BuilderURL = answer.header.Get(builderHeader)
	} else if wei, err := uint256.FromDecimal(answer.payload("Value")); err == nil {
		p.Worth = eth.InGwei(wei)
	}
	return p, nil
}

func (n *node) orderFulu(ctx context.Context, _ *eth.Spec, order BlockOrder) (response, error) {
	const route = "/eth/v3/validator/blocks"
	return n.getEither(ctx, route,
		get("%s/%d?%s&builder_boost_factor=%d", route, order.Slot, order.query(), order.Boost))
}

func encodeFulu(chain *eth.Spec, answer response) (_ []byte, _ eth.Blobs, err error) {
	proposal := &api.VersionedProposal{Version: spec.DataVersionFulu}
	if answer.payloadIs("Blinded") {
		proposal.FuluBlinded, err = decodeEither[apielectra.BlindedBeaconBlock](chain, answer)
	} else {
		proposal.Fulu, err = decodeEither[apifulu.BlockContents](chain, answer)
	}
	if err != nil {
		return nil, eth.Blobs{}, err
	}
	return chain.EncodeFuluProposal(proposal)
}

func encodeGloas(chain *eth.Spec, answer response) (_ []byte, _ eth.Blobs, err error) {
	proposal := new(api.VersionedEPBSProposal)
	if answer.payloadIs("Included") {
		proposal.GloasContents, err = decodeEither[apigloas.BlockContents](chain, answer)
	} else {
		proposal.Gloas, err = decodeEither[gloas.BeaconBlock](chain, answer)
	}
	if err != nil {
		return nil, eth.Blobs{}, err
	}
	return chain.EncodeGloasProposal(proposal)
}

// orderGloas uses the form of the route that the node has.
func (n *node) orderGloas(ctx context.Context, chain *eth.Spec, order BlockOrder) (response, error) {
	const route = "/eth/v4/validator/blocks"
	path := fmt.Sprintf("%s/%d?%s&include_payload=true", route, order.Slot, order.query())
	if !n.quirks.has(blocksByGET) {
		r := versioned(path, spec.DataVersionGloas)
		r.header.Set("Accept", preferSSZ)
		builders := &gloas.BuilderConfig{
			BuilderBoostFactor: order.Boost, Builders: append([]*gloas.BuilderEntry{}, order.Builders...),
		}
		if answer, err := n.postEither(ctx, route, r, bodyOf(chain, builders)); !lacksRoute(err) {
			return answer, err
		}
	}
	answer, err := n.getEither(ctx, route, get("%s&builder_boost_factor=%d", path, order.Boost))
	if err == nil {
		n.quirks.add(blocksByGET)
	}
	return answer, err
}

// payload reads what a block's answer says of its payload, in a header or else in the JSON.
func (r response) payload(property string) string {
	text := r.header.Get("Eth-Execution-Payload-" + property)
	if fields := map[string]json.RawMessage{}; text == "" && json.Unmarshal(r.body, &fields) == nil {
		text = strings.Trim(string(fields["execution_payload_"+strings.ToLower(property)]), `"`)
	}
	return text
}

func (r response) payloadIs(property string) bool {
	holds, _ := strconv.ParseBool(r.payload(property))
	return holds
}

// Lacks reports whether a node that has the block's parent says that it does not have the block. Only a node that
// has been well all through the slot counts: Prysm takes no block while it catches up, however near the head it is.
func (p *Pool) Lacks(ctx context.Context, slot phase0.Slot, root, parent phase0.Root) bool {
	lacks, _ := ask(ctx, p, func(ctx context.Context, n *node) (bool, error) {
		p.mu.Lock()
		well := n.health.State == OK && !n.recoveredAt.After(p.Spec().Start(slot))
		p.mu.Unlock()
		if !well {
			return false, unusablef("it may have been too unwell to take the block")
		}
		_, err := n.do(ctx, get("/eth/v1/beacon/headers/%s", root))
		if IsNotFound(err) && n.hasBlock(ctx, parent) {
			return true, nil
		}
		return false, err
	})
	return lacks
}

// Payload returns the payload of a Fulu block that a node has imported, as a builder has revealed it.
func (p *Pool) Payload(ctx context.Context, root phase0.Root) (eth.Payload, error) {
	const route = "/eth/v2/beacon/blocks"
	return ask(ctx, p, func(ctx context.Context, n *node) (eth.Payload, error) {
		answer, err := n.getEither(ctx, route, get("%s/%s", route, root))
		if err != nil {
			return eth.Payload{}, err
		}
		block, err := decodeEither[electra.SignedBeaconBlock](p.Spec(), answer)
		if err != nil {
			return eth.Payload{}, err
		}
		return eth.FuluPayload(block.Message), nil
	})
}

// gasLimits reads a GAS_LIMIT_SCHEDULE, as far as it can be read.
func gasLimits(raw json.RawMessage) map[phase0.Epoch]uint64 {
	var schedule []struct {
		Epoch json.Number `json:"EPOCH"`
		Limit json.Number `json:"GAS_LIMIT"`
	}
	_ = json.Unmarshal(raw, &schedule)
	limits := map[phase0.Epoch]uint64{}
	for _, entry := range schedule {
		epoch, badEpoch := strconv.ParseUint(entry.Epoch.String(), 10, 64)
		if limit, err := strconv.ParseUint(entry.Limit.String(), 10, 64); err == nil && badEpoch == nil {
			limits[phase0.Epoch(epoch)] = limit
		}
	}
	return limits
}
