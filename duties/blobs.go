package duties

import (
	"context"
	"errors"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/partials"
	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/duties/internal/rules"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// shareBlobs lets the others publish the own block too, in case this operator's beacon nodes cannot.
// Nodes of the first release, which race, never ask. They are sent the blobs after the partial
// signature, which would otherwise wait for the uplink.
func (d *duty) shareBlobs(ctx context.Context, block *rules.Candidate, chosen bool, round *partials.Round) {
	if block.Blobs == nil || len(block.Commitments) == 0 {
		return
	}
	if d.inbox.OfferBlobs(*block.Blobs); !chosen {
		d.engine.tasks.Go(func() {
			if _, sent := round.Sent.Get(ctx); sent {
				d.inbox.PushBlobs()
			}
		})
	}
}

// withBlobs calls send with the block's blobs, unless the beacon node has seen them come from the
// operator that built the block.
func (d *duty) withBlobs(ctx context.Context, block *rules.Candidate, seen func() bool, send func(eth.Blobs) error,
) (err error) {
	var blobs eth.Blobs
	if block.Blobs != nil {
		blobs = *block.Blobs
	} else if len(block.Commitments) > 0 {
		blobs, err = d.fetchBlobs(ctx, block.Block, seen)
	}
	if err == nil && !seen() {
		if err = send(blobs); err != nil && block.Blobs != nil {
			d.inbox.PushBlobs()
		}
	}
	if seen() {
		return nil
	}
	return err
}

// fetchBlobs gets a peer's blobs if its block is slow to appear, and gives up once it has. They are
// verified, since Lighthouse passes on what it is given and loses its peers over false ones.
func (d *duty) fetchBlobs(ctx context.Context, block *eth.Block, seen func() bool) (blobs eth.Blobs, _ error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer cancel()
		d.beacons.Changed.Wait(ctx, seen)
	}()
	if await.Sleep(ctx, timing.OwnersBlobs(d.spec.SlotDuration)) {
		d.inbox.Broadcast(&router.Message_WantBlobs{WantBlobs: true}) // Only the owner has any to send.
	}
	var tried quorum.Set
	if !d.inbox.Changed.Wait(ctx, func() (found bool) {
		for _, m := range d.inbox.Messages() {
			if !found && m.GetSidecar() != nil && tried.Add(m.From) {
				blobs, found = m.UnpackBlobs(len(block.Commitments))
				found = found && blobs.Digest() == block.BlobsDigest
			}
		}
		return found
	}) || seen() {
		return eth.Blobs{}, errors.New("the blobs did not come from the operator whose block won")
	}
	return blobs, blobs.Verify(block.Commitments)
}
