package beacon

import (
	"context"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/attestantio/go-eth2-client/api"
	apielectra "github.com/attestantio/go-eth2-client/api/v1/electra"
	apifulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	apigloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// BlockOrder asks for a block.
type BlockOrder struct {
	Slot   phase0.Slot
	Randao phase0.BLSSignature
	// Graffiti is left to the beacon node if it is zero.
	Graffiti [32]byte
	Builder  bool
	// Check refuses a block, so that another node is asked.
	Check func(*eth.Block) error
}

func (o BlockOrder) query() string {
	query := fmt.Sprintf("randao_reveal=%#x", o.Randao[:])
	if o.Graffiti != [32]byte{} {
		query += fmt.Sprintf("&graffiti=%#x", o.Graffiti[:])
	}
	return query
}

func (o BlockOrder) boost() uint64 {
	if o.Builder {
		return 100
	}
	return 0
}

// Proposal is a block as the value to agree on, and its blobs.
type Proposal struct {
	Value []byte
	Block *eth.Block
	Blobs eth.Blobs
}

// Block has a block built.
func (p *Pool) Block(ctx context.Context, order BlockOrder) (Proposal, error) {
	chain, produce := p.Spec(), (*node).produceFulu
	if chain.IsGloas(order.Slot) {
		produce = (*node).produceGloas
	}
	return ask(ctx, p, func(ctx context.Context, n *node) (Proposal, error) {
		value, blobs, err := produce(n, ctx, chain, order)
		if err != nil {
			return Proposal{}, err
		}
		block, err := chain.DecodeBlock(order.Slot, value)
		if err == nil {
			err = order.Check(block)
		}
		if err != nil {
			return Proposal{}, unusable{err}
		}
		return Proposal{value, block, blobs}, nil
	})
}

func (n *node) produceFulu(ctx context.Context, chain *eth.Spec, order BlockOrder) ([]byte, eth.Blobs, error) {
	const route = "/eth/v3/validator/blocks"
	answer, err := n.getEither(ctx, route,
		get("%s/%d?%s&builder_boost_factor=%d", route, order.Slot, order.query(), order.boost()))
	if err != nil {
		return nil, eth.Blobs{}, err
	}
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

func (n *node) produceGloas(ctx context.Context, chain *eth.Spec, order BlockOrder) ([]byte, eth.Blobs, error) {
	answer, err := n.orderGloas(ctx, chain, order)
	if err != nil {
		return nil, eth.Blobs{}, err
	}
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
		builders := &gloas.BuilderConfig{BuilderBoostFactor: order.boost(), Builders: []*gloas.BuilderEntry{}}
		if answer, err := n.postEither(ctx, route, r, bodyOf(chain, builders)); !lacksRoute(err) {
			return answer, err
		}
	}
	answer, err := n.getEither(ctx, route, get("%s&builder_boost_factor=%d", path, order.boost()))
	if err == nil {
		n.quirks.add(blocksByGET)
	}
	return answer, err
}

// payloadIs reads what a block's answer says of its payload, in a header or else in the JSON.
func (r response) payloadIs(property string) bool {
	text := r.header.Get("Eth-Execution-Payload-" + property)
	if fields := map[string]json.RawMessage{}; text == "" && json.Unmarshal(r.body, &fields) == nil {
		text = string(fields["execution_payload_"+strings.ToLower(property)])
	}
	holds, _ := strconv.ParseBool(text)
	return holds
}
