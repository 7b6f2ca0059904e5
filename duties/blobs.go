package duties

import (
	"context"
	"errors"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/mailbox"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// passOnBlobs lets the others publish too, in case this operator's beacon nodes cannot.
func (j *job) passOnBlobs(block *decidedBlock) {
	if block.own != nil && block.BlobCount > 0 {
		j.inbox.Broadcast(mailbox.PackBlobs(block.own.Blobs))
	}
}

// withBlobs calls send with the block's blobs, unless the beacon node has seen them come from the
// operator that built the block.
func (j *job) withBlobs(ctx context.Context, block *decidedBlock, seen func() bool, send func(eth.Blobs) error) error {
	if block.own != nil {
		return send(block.own.Blobs)
	} else if block.BlobCount == 0 {
		return send(eth.Blobs{})
	}
	// A second copy of some megabytes would compete with the attestations that the first sets off.
	moment, cancel := context.WithTimeout(ctx, j.spec.SlotDuration/24)
	defer cancel()
	if j.beacons.Changed.Wait(moment, seen) {
		return nil
	}
	blobs, err := j.receiveBlobs(ctx, block.Block)
	if err == nil {
		err = send(blobs)
	}
	if seen() {
		return nil
	}
	return err
}

// receiveBlobs waits for the blobs that were agreed on with the block, and looks at one letter of each peer.
func (j *job) receiveBlobs(ctx context.Context, block *eth.Block) (blobs eth.Blobs, _ error) {
	var tried quorum.Set
	if j.inbox.Changed.Wait(ctx, func() bool {
		for _, letter := range j.inbox.Letters() {
			if letter.GetSidecar() == nil || tried.Has(letter.From) {
				continue
			}
			tried.Add(letter.From)
			if got, fits := letter.UnpackBlobs(block.BlobCount); fits && got.Digest() == block.BlobsDigest {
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
