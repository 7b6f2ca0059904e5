package duties

import (
	"cmp"
	"context"
	"errors"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/mailbox"
	"github.com/alea-dv/dvnode/duties/internal/schedule"
)

// decidedBlock is the block that won.
type decidedBlock struct {
	*eth.Block
	proposer schedule.Proposer
	// own is set if this operator built it, and so holds its blobs.
	own       *beacon.Proposal
	published await.Future[struct{}]
}

// propose has each operator's beacon node build a block, and signs the one that the cluster picks.
func propose(j *job) error {
	proposer, ours := j.schedule.Proposer(j.ctx, j.slot)
	if !ours {
		return nil
	}
	j.report.Due = 1
	j.inbox.Broadcast(&mailbox.Message_HeadSlot{HeadSlot: uint64(j.beacons.HeadSlot())})
	reveal, revealed := j.randaoOf(proposer.Validator).Get(j.ctx)
	if !revealed {
		return cmp.Or(j.hold(), j.noQuorum(), errors.New("too few shares came for the block's RANDAO reveal"))
	}
	var block *decidedBlock
	var root phase0.Root
	return perform(j.ctx, j, duty[*decidedBlock, phase0.BLSSignature]{
		ballot: blockBallot(j, proposer, reveal, j.beacons),
		items: func(decided *decidedBlock) ([]item[phase0.BLSSignature], error) {
			message, err := j.spec.BlockMessage(decided.Block)
			if err != nil {
				return nil, err
			}
			block, root = decided, message.ObjectRoot
			return []item[phase0.BLSSignature]{{
				validator: proposer.Validator, message: message,
				finish: func(signature phase0.BLSSignature) phase0.BLSSignature {
					if block.Envelope != nil {
						j.state.selfBuilt <- block
					}
					j.inclusion.FollowBlock(j.slot, root)
					return signature
				},
			}}, nil
		},
		shared: func() {
			if block.NeedsBlobs() {
				j.passOnBlobs(block)
			}
		},
		submit: func(ctx context.Context, signatures []phase0.BLSSignature) error {
			send := func(blobs eth.Blobs) error { return j.beacons.SubmitBlock(ctx, block.Block, signatures[0], blobs) }
			if block.NeedsBlobs() {
				return j.withBlobs(ctx, block, func() bool { return j.beacons.Head().Root == root }, send)
			}
			err := send(eth.Blobs{})
			if err == nil {
				block.published.Set(struct{}{})
			}
			return err
		},
	})
}
