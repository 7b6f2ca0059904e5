package eth

import (
	"encoding/json"

	apifulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	apigloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec/deneb"
)

// Unsigned is the block as a beacon node hands it to a validator client, but with no blobs. Only a
// self-built Gloas block can come with its payload.
func (b *Block) Unsigned(withPayload bool) (_ json.Marshaler, blinded bool) {
	proofs, blobs := []deneb.KZGProof{}, []deneb.Blob{} // In JSON, nil would be null.
	switch {
	case b.blinded != nil:
		return b.blinded, true
	case b.full != nil:
		return &apifulu.BlockContents{Block: b.full, KZGProofs: proofs, Blobs: blobs}, false
	case withPayload:
		return &apigloas.BlockContents{
			Block: b.gloas, ExecutionPayloadEnvelope: b.Envelope, KZGProofs: proofs, Blobs: blobs,
		}, false
	}
	return b.gloas, false
}
