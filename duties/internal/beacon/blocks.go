package beacon

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/attestantio/go-eth2-client/api"
	apielectra "github.com/attestantio/go-eth2-client/api/v1/electra"
	apifulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	apigloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/deneb"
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
	r := get("/eth/v3/validator/blocks/%d?%s&builder_boost_factor=%d", order.Slot, order.query(), order.boost())
	r.header = http.Header{"Accept": {preferSSZ}}
	answer, err := n.do(ctx, r)
	if hasStatus(err, http.StatusNotAcceptable) {
		answer, err = n.do(ctx, request{path: r.path})
	}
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
	const route = "/eth/v4/validator/blocks"
	r := versioned(fmt.Sprintf("%s/%d?%s&include_payload=true", route, order.Slot, order.query()), spec.DataVersionGloas)
	r.header.Set("Accept", preferSSZ)
	builders := &gloas.BuilderConfig{BuilderBoostFactor: order.boost(), Builders: []*gloas.BuilderEntry{}}
	answer, err := n.postEither(ctx, route, r, bodyOf(chain, builders))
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

// payloadIs reads what a block's answer says of its payload, in a header or else in the JSON.
func (r response) payloadIs(property string) bool {
	text := r.header.Get("Eth-Execution-Payload-" + property)
	if fields := map[string]json.RawMessage{}; text == "" && json.Unmarshal(r.body, &fields) == nil {
		text = string(fields["execution_payload_"+strings.ToLower(property)])
	}
	holds, _ := strconv.ParseBool(text)
	return holds
}

// SubmitBlock publishes a block.
func (p *Pool) SubmitBlock(ctx context.Context, block *eth.Block, signature phase0.BLSSignature, blobs eth.Blobs) error {
	switch whole, blinded := block.Signed(signature, blobs); {
	case blinded != nil:
		return p.publish(ctx, versioned("/eth/v2/beacon/blinded_blocks", blinded.Version), blinded.Fulu)
	case whole.Gloas != nil:
		return p.publish(ctx, versioned("/eth/v2/beacon/blocks", whole.Version), whole.Gloas)
	default:
		return p.publish(ctx, versioned("/eth/v2/beacon/blocks", whole.Version), whole.Fulu)
	}
}

// SubmitEnvelope publishes the payload of a self-built Gloas block.
func (p *Pool) SubmitEnvelope(ctx context.Context, block *eth.Block, signature phase0.BLSSignature, blobs eth.Blobs) error {
	if len(blobs.Blobs) == 0 {
		blobs = eth.Blobs{Blobs: []deneb.Blob{}, Proofs: []deneb.KZGProof{}} // In JSON, nil would be null.
	}
	r := versioned("/eth/v1/beacon/execution_payload_envelopes", spec.DataVersionGloas)
	r.header.Set("Eth-Blob-Data-Included", "true")
	return p.publish(ctx, r, &apigloas.SignedExecutionPayloadEnvelopeContents{
		SignedExecutionPayloadEnvelope: &gloas.SignedExecutionPayloadEnvelope{Message: block.Envelope, Signature: signature},
		KZGProofs:                      blobs.Proofs, Blobs: blobs.Blobs,
	})
}

func (p *Pool) publish(ctx context.Context, r request, message eth.Container) error {
	body := bodyOf(p.Spec(), message)
	return tell(ctx, p, func(ctx context.Context, n *node) error {
		_, err := n.postEither(ctx, r.path, r, body)
		return err
	})
}
