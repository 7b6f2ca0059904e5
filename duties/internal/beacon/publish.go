package beacon

import (
	"context"
	"errors"
	"net/http"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	apigloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// validation has a node pass a block on after the checks of gossip. A fuller check would hold the block
// back for a state transition, and could save nothing: no second block may be signed in the slot.
// It is also the only level that Nimbus has.
const validation = "?broadcast_validation=gossip"

// SubmitBlock publishes a block. It succeeds if a node takes the block, or has it already.
func (p *Pool) SubmitBlock(ctx context.Context, block *eth.Block, signature phase0.BLSSignature, blobs eth.Blobs,
) error {
	chain := p.Spec()
	message, err := chain.BlockMessage(block)
	if err != nil {
		return err
	}
	route := "/eth/v2/beacon/blocks"
	var body eitherBody
	whole, blinded := block.Signed(signature, blobs)
	switch {
	case blinded != nil:
		route, body = "/eth/v2/beacon/blinded_blocks", bodyOf(chain, blinded.Fulu)
	case whole.Gloas != nil:
		body = bodyOf(chain, whole.Gloas)
	default:
		body = bodyOf(chain, whole.Fulu)
	}
	r := versioned(route+validation, chain.Version(block.Header.Slot))
	if block.BuilderURL != "" {
		r.header.Set(builderHeader, block.BuilderURL)
	}
	return tell(ctx, p, func(ctx context.Context, n *node) error {
		answer, err := n.postEither(ctx, route, r, body)
		// The builder publishes a blinded block, so for Teku a 202 is as good as it gets.
		if err == nil && blinded == nil {
			err = n.unlessInvalid(answer)
		}
		err = unlessKnown(err)
		if _, answered := errors.AsType[*statusError](err); answered && n.hasBlock(ctx, message.ObjectRoot) {
			return nil
		}
		return err
	})
}

// unlessInvalid reads the answer to a block or an envelope, where 202 is not a success.
func (n *node) unlessInvalid(answer response) error {
	if answer.status != http.StatusAccepted {
		return nil
	}
	status := n.refusal(answer.status, answer.body)
	status.reason = "it was broadcast, but failed validation (" + status.reason + ")"
	return status
}

// hasBlock reports whether the node has imported the block. Clients have many words for that, and Teku
// fails on a blinded block that it did not build, which another operator's node has published meanwhile.
func (n *node) hasBlock(ctx context.Context, root phase0.Root) bool {
	block, err := fetch[apiv1.BeaconBlockHeader](ctx, n, get("/eth/v1/beacon/headers/%s", root))
	return err == nil && block.Root == root
}

// SubmitEnvelope publishes the payload of a self-built Gloas block. No failure IsRefusal, since a node
// that is still importing the block refuses its payload only for now.
func (p *Pool) SubmitEnvelope(ctx context.Context, block *eth.Block, signature phase0.BLSSignature, blobs eth.Blobs,
) error {
	if len(blobs.Blobs) == 0 {
		blobs = eth.Blobs{Blobs: []deneb.Blob{}, Proofs: []deneb.KZGProof{}} // In JSON, nil would be null.
	}
	r := versioned("/eth/v1/beacon/execution_payload_envelopes", spec.DataVersionGloas)
	r.header.Set("Eth-Blob-Data-Included", "true")
	r.header.Set("Eth-Execution-Payload-Blinded", "false") // Prysm wants the header of an earlier draft.
	body := bodyOf(p.Spec(), &apigloas.SignedExecutionPayloadEnvelopeContents{
		SignedExecutionPayloadEnvelope: &gloas.SignedExecutionPayloadEnvelope{
			Message: block.Envelope, Signature: signature,
		},
		KZGProofs: blobs.Proofs, Blobs: blobs.Blobs,
	})
	err := tell(ctx, p, func(ctx context.Context, n *node) error {
		answer, err := n.postEither(ctx, r.path, r, body)
		if err == nil {
			err = n.unlessInvalid(answer)
		}
		return unlessKnown(err)
	})
	if err == nil || p.PayloadSeen(block.Header.Slot) {
		return nil
	} else if errors.Is(err, ErrNoAnswer) {
		return err
	}
	return errors.New(err.Error())
}
