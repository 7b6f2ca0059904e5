package eth

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/deneb"
	kzg "github.com/crate-crypto/go-eth-kzg"
	"golang.org/x/sync/errgroup"
)

// trustedSetup never changes, so all nodes of a process share it. It takes 3 s of a core to load, and
// then 4 MiB. A node that proposes no block never needs it.
var trustedSetup = sync.OnceValues(kzg.NewContext4096Secure)

// PrepareKZG starts to load what Verify needs, if there is time to finish well before it is needed.
// On a chain with short slots it would rather delay the duties.
func PrepareKZG(timeLeft time.Duration) {
	if timeLeft >= 7*time.Second {
		go func() { _, _ = trustedSetup() }() // Verify reports the error.
	}
}

// Verify checks the blobs, and the proof of each of their cells, against a block's commitments.
// It takes about 30 ms of a core for each blob.
func (b Blobs) Verify(commitments []deneb.KZGCommitment) error {
	if len(b.Blobs) != len(commitments) || len(b.Proofs) != len(commitments)*kzg.CellsPerExtBlob {
		return errors.New("the block's blobs or their proofs are not as many as its commitments call for")
	}
	setup, err := trustedSetup()
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, commitment := range commitments {
		group.Go(func() error {
			if err := verifyBlob(setup, &b.Blobs[i], commitment, b.Proofs[i*kzg.CellsPerExtBlob:]); err != nil {
				return fmt.Errorf("blob %d does not match the block's commitment: %w", i, err)
			}
			return nil
		})
	}
	return group.Wait()
}

func verifyBlob(setup *kzg.Context, blob *deneb.Blob, commitment deneb.KZGCommitment, given []deneb.KZGProof) error {
	cells, err := setup.ComputeCells((*kzg.Blob)(blob), 1)
	if err != nil {
		return err
	}
	indices, proofs := make([]uint64, len(cells)), make([]kzg.KZGProof, len(cells))
	for i := range cells {
		indices[i], proofs[i] = uint64(i), kzg.KZGProof(given[i])
	}
	commitments := slices.Repeat([]kzg.KZGCommitment{kzg.KZGCommitment(commitment)}, len(cells))
	return setup.VerifyCellKZGProofBatch(commitments, indices, cells[:], proofs)
}
