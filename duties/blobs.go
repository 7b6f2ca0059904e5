package duties

import (
	"context"
	"errors"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/partials"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// passOnBlobs lets the others publish the own block too, in case this operator's beacon nodes cannot.
// The blobs leave after the partial signature, which would otherwise wait for the uplink.
func (d *duty) passOnBlobs(ctx context.Context, block *rules.Candidate, round *partials.Round) {
	if block.Blobs == nil || block.BlobCount == 0 {
		return
	}
	d.engine.tasks.Go(func() {
		if _, sent := round.Sent.Get(ctx); sent {
			d.inbox.Broadcast(router.PackBlobs(*block.Blobs))
		}
	})
}

// withBlobs calls send with the block's blobs, unless the beacon node has seen them come from the
// operator that built the block.
func (d *duty) withBlobs(ctx context.Context, block *rules.Candidate, seen func() bool, send func(eth.Blobs) error,
) (err error) {
	var blobs eth.Blobs
	if block.Blobs != nil {
		blobs = *block.Blobs
	} else if block.BlobCount > 0 {
		moment, cancel := context.WithTimeout(ctx, d.spec.Scale(timing.OwnersBlobs))
		defer cancel()
		if d.beacons.Changed.Wait(moment, seen) {
			return nil
		}
		blobs, err = d.receiveBlobs(ctx, block.Block)
	}
	if err == nil {
		err = send(blobs)
	}
	if seen() {
		return nil
	}
	return err
}

// receiveBlobs waits for the blobs that were agreed on with the block. It looks at one message of each peer.
func (d *duty) receiveBlobs(ctx context.Context, block *eth.Block) (blobs eth.Blobs, _ error) {
	var tried quorum.Set
	if d.inbox.Changed.Wait(ctx, func() bool {
		for _, m := range d.inbox.Messages() {
			if m.GetSidecar() == nil || !tried.Add(m.From) {
				continue
			}
			if got, fits := m.UnpackBlobs(block.BlobCount); fits && got.Digest() == block.BlobsDigest {
				blobs = got
				return true
			}
		}
		return false
	}) {
		return blobs, nil
	}
	return eth.Blobs{}, errors.New("the blobs did not come from the operator whose block won")
}
