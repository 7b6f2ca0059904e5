package duties

import (
	"context"
	"errors"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// revealPayload signs the payload of a self-built Gloas block. It was agreed on with the block.
func revealPayload(j *job) error {
	if !j.spec.IsGloas(j.slot) {
		return nil
	}
	var block *decidedBlock
	select {
	case block = <-j.state.selfBuilt:
	case <-j.ctx.Done():
		return nil
	}
	j.report.Due = 1
	return perform(j.ctx, j, duty[derived, phase0.BLSSignature]{
		items: func(derived) ([]item[phase0.BLSSignature], error) {
			message, err := j.spec.EnvelopeMessage(block.Block)
			return []item[phase0.BLSSignature]{{
				validator: block.proposer.Validator, message: message,
				finish: func(signature phase0.BLSSignature) phase0.BLSSignature { return signature },
			}}, err
		},
		shared: func() { j.passOnBlobs(block) },
		submit: func(ctx context.Context, signatures []phase0.BLSSignature) error {
			if _, published := block.published.Get(ctx); !published {
				return errors.New("no beacon node of this operator took the payload's block")
			}
			seen := func() bool { return j.beacons.PayloadSeen(j.slot) }
			return j.withBlobs(ctx, block, seen, func(blobs eth.Blobs) error {
				return j.beacons.SubmitEnvelope(ctx, block.Block, signatures[0], blobs)
			})
		},
	})
}
