package chain

import (
	"cmp"
	"net/url"
	"slices"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"github.com/holiman/uint256"
	blst "github.com/supranational/blst/bindings/go"
)

// Blob i is the constant polynomial i+1, which needs no trusted setup: its KZG commitment is that multiple
// of the generator, and each of its proofs is the point at infinity.
var blobCommitments = sync.OnceValue(func() (commitments []deneb.KZGCommitment) {
	for i := range maxBlobs {
		commitments = append(commitments, deneb.KZGCommitment(blst.P1Generator().Mult([]byte{byte(i + 1)}).Compress()))
	}
	return commitments
})

func blobsOf(commitments []deneb.KZGCommitment) ([]deneb.Blob, []deneb.KZGProof) {
	const elementSize, infinity = 32, 0xc0
	blobs := make([]deneb.Blob, len(commitments))
	for i, commitment := range commitments {
		constant := byte(slices.Index(blobCommitments(), commitment) + 1)
		for element := range slices.Chunk(blobs[i][:], elementSize) {
			element[elementSize-1] = constant
		}
	}
	return blobs, slices.Repeat([]deneb.KZGProof{{infinity}}, len(commitments)*proofsPerBlob)
}

func (e *Endpoint) blobsOf(b *block) ([]deneb.Blob, []deneb.KZGProof) {
	blobs, proofs := blobsOf(b.commitments)
	if e.faults.FalseBlobs && len(blobs) > 0 {
		blobs[len(blobs)-1][1]++
	}
	return blobs, proofs
}

// transactions is one of an unknown type, or else a transfer to the block's fee recipient.
func (e *Endpoint) transactions(b *block) []bellatrix.Transaction {
	if e.faults.PaysGwei == 0 {
		noise := randomRoot()
		return []bellatrix.Transaction{append([]byte{0x7f}, noise[:]...)}
	}
	const short, list = 0x80, 0xc0 // RLP's first bytes
	wei := new(uint256.Int).Mul(uint256.NewInt(e.faults.PaysGwei), uint256.NewInt(1e9)).Bytes()
	fields := slices.Concat([]byte{short, 7, 1, short + 20}, b.feeRecipient[:], []byte{short + byte(len(wei))}, wei,
		[]byte{short, 27, 1, 1})
	return []bellatrix.Transaction{append([]byte{list + byte(len(fields))}, fields...)}
}

// revealedBlock serves a Fulu builder's block whole. The chain keeps no other block's body.
func (e *Endpoint) revealedBlock(r *request) (*reply, error) {
	b := e.chain.known[r.root("block")]
	if b == nil || b.unblinded == nil {
		return nil, cmp.Or(r.err, notFound("no such block"))
	}
	signed := &electra.SignedBeaconBlock{Message: b.unblinded, Signature: b.signature}
	return &reply{data: signed, version: e.chain.rules.versionAt(b.Slot), ssz: true}, nil
}

// checkBuilders judges each request for a bid as its builder would.
func (c *Chain) checkBuilders(b *block, builders []*gloas.BuilderEntry) error {
	for _, builder := range builders {
		auth := builder.Auth.Message
		if address, err := url.Parse(string(builder.URL)); err != nil || address.Hostname() != string(auth.Data) ||
			auth.Slot != b.Slot {
			return refuse("the request to %s is signed for %q in slot %d", builder.URL, auth.Data, auth.Slot)
		}
		root := signingRoot(phase0.DomainType{0x0b, 0, 0, 1}, c.rules.preset.version(0), phase0.Root{},
			c.rules.root(auth))
		signed := claimBy(b.ProposerIndex, "request to a builder", root, builder.Auth.Signature)
		if c.verify(signed); !signed.valid {
			return invalid(signed)
		}
	}
	return nil
}
