package router

import (
	"encoding/binary"
	"iter"
	"slices"

	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/signer"
)

const (
	subjectSize = 4 + len(phase0.Root{})
	// RecordSize is the length of one partial signature on the wire.
	RecordSize = subjectSize + signer.ShareSize
)

// Subject says whose signature a partial signature belongs to, and on what.
type Subject struct {
	Validator int
	Root      phase0.Root
}

// AppendRecord adds a partial signature to the body of a message.
func AppendRecord(records []byte, subject Subject, partial *signer.Share) []byte {
	records = binary.LittleEndian.AppendUint32(records, uint32(subject.Validator))
	return append(append(records, subject.Root[:]...), partial[:]...)
}

// Records yields the partial signatures of a message that Receive has accepted, without copying them.
func Records(records []byte) iter.Seq2[Subject, *signer.Share] {
	return func(yield func(Subject, *signer.Share) bool) {
		for record := range slices.Chunk(records, RecordSize) {
			subject := Subject{int(binary.LittleEndian.Uint32(record)), phase0.Root(record[4:subjectSize])}
			if !yield(subject, (*signer.Share)(record[subjectSize:])) {
				return
			}
		}
	}
}

const (
	blobSize  = len(deneb.Blob{})
	proofSize = len(deneb.KZGProof{})
)

// PackBlobs makes the body of a message.
func PackBlobs(blobs eth.Blobs) *Message_Sidecar {
	packed := &Sidecar{Blobs: make([]byte, 0, len(blobs.Blobs)*blobSize)}
	for i := range blobs.Blobs {
		packed.Blobs = append(packed.Blobs, blobs.Blobs[i][:]...)
	}
	for _, proof := range blobs.Proofs {
		packed.Proofs = append(packed.Proofs, proof[:]...)
	}
	return &Message_Sidecar{packed}
}

// UnpackBlobs returns the message's blobs if it has exactly count of them.
func (m Received) UnpackBlobs(count int) (eth.Blobs, bool) {
	packed, proofs := m.GetSidecar().GetBlobs(), m.GetSidecar().GetProofs()
	if len(packed) != count*blobSize || len(proofs)%proofSize != 0 {
		return eth.Blobs{}, false
	}
	blobs := eth.Blobs{Blobs: make([]deneb.Blob, count)}
	for i := range count {
		copy(blobs.Blobs[i][:], packed[i*blobSize:])
	}
	for proof := range slices.Chunk(proofs, proofSize) {
		blobs.Proofs = append(blobs.Proofs, deneb.KZGProof(proof))
	}
	return blobs, true
}
