package eth

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/attestantio/go-eth2-client/api"
	apielectra "github.com/attestantio/go-eth2-client/api/v1/electra"
	apifulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	apigloas "github.com/attestantio/go-eth2-client/api/v1/gloas"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
)

// An encoded proposal is one byte for its form, the digest of its blobs, and the form's container.
const (
	formFull byte = iota + 1
	formBlinded
	formBid
	formSelfBuilt
)

// maxTransactions would take more than a billion gas. The million that SSZ allows take seconds to hash.
const maxTransactions = 1 << 16

const selfBuild = gloas.BuilderIndex(math.MaxUint64)

// Block is a proposal of any fork, without its blobs.
type Block struct {
	Header *phase0.BeaconBlockHeader
	Randao phase0.BLSSignature
	// FeeRecipient is nil for a blinded block, which hides who is paid.
	FeeRecipient *bellatrix.ExecutionAddress
	Commitments  []deneb.KZGCommitment
	BlobsDigest  [sha256.Size]byte
	// Envelope is the payload of a self-built Gloas block, and nil for any other.
	Envelope *gloas.ExecutionPayloadEnvelope
	// BuilderURL is where a Gloas bid came from. Only the operator that asked for the block knows it.
	BuilderURL string
	settled    settled

	full    *electra.BeaconBlock
	blinded *apielectra.BlindedBeaconBlock
	gloas   *gloas.BeaconBlock
}

// Blobs is what travels beside a block, outside consensus.
type Blobs struct {
	Blobs  []deneb.Blob
	Proofs []deneb.KZGProof
}

// Digest binds blobs to a proposal, so that only its owner can put a peer to the cost of verifying them.
func (b Blobs) Digest() [sha256.Size]byte {
	hash := sha256.New()
	for i := range b.Blobs {
		hash.Write(b.Blobs[i][:])
	}
	for i := range b.Proofs {
		hash.Write(b.Proofs[i][:])
	}
	return [sha256.Size]byte(hash.Sum(nil))
}

// EncodeFuluProposal splits a beacon node's answer into the value to agree on and its blobs.
func (s *Spec) EncodeFuluProposal(p *api.VersionedProposal) ([]byte, Blobs, error) {
	switch {
	case p.FuluBlinded != nil:
		return s.encodeBlock(formBlinded, p.FuluBlinded, Blobs{})
	case p.Fulu != nil:
		return s.encodeBlock(formFull, p.Fulu.Block, Blobs{p.Fulu.Blobs, p.Fulu.KZGProofs})
	}
	return nil, Blobs{}, fmt.Errorf("the block is for %s, not fulu", p.Version)
}

// EncodeGloasProposal does the same from Gloas on.
func (s *Spec) EncodeGloasProposal(p *api.VersionedEPBSProposal) ([]byte, Blobs, error) {
	if c := p.GloasContents; c != nil {
		bare := &apigloas.BlockContents{Block: c.Block, ExecutionPayloadEnvelope: c.ExecutionPayloadEnvelope}
		return s.encodeBlock(formSelfBuilt, bare, Blobs{c.Blobs, c.KZGProofs})
	}
	return s.encodeBlock(formBid, p.Gloas, Blobs{})
}

func (s *Spec) encodeBlock(form byte, c Container, blobs Blobs) ([]byte, Blobs, error) {
	value, err := s.Encode(c)
	digest := blobs.Digest()
	return slices.Concat([]byte{form}, digest[:], value), blobs, err
}

// DecodeBlock reads a proposal for the slot, and checks that it is consistent in itself.
func (s *Spec) DecodeBlock(slot phase0.Slot, value []byte) (*Block, error) {
	if len(value) <= 1+sha256.Size {
		return nil, errors.New("it holds no block")
	}
	form, digest, data := value[0], value[1:1+sha256.Size], value[1+sha256.Size:]
	var block *Block
	var err error
	switch isGloas := s.IsGloas(slot); {
	case form == formFull && !isGloas:
		block, err = s.decodeFull(data)
	case form == formBlinded && !isGloas:
		block, err = s.decodeBlinded(data)
	case form == formBid && isGloas:
		block, err = s.decodeBid(data)
	case form == formSelfBuilt && isGloas:
		block, err = s.decodeSelfBuilt(data)
	default:
		err = fmt.Errorf("it is not a %s block", s.ForkName(slot))
	}
	if err != nil {
		return nil, err
	} else if block.Header.Slot != slot {
		return nil, fmt.Errorf("it is for slot %d", block.Header.Slot)
	}
	block.BlobsDigest = [sha256.Size]byte(digest)
	return block, nil
}

func (s *Spec) decodeFull(data []byte) (*Block, error) {
	b := new(electra.BeaconBlock)
	if err := s.Decode(b, data); err != nil {
		return nil, err
	}
	if err := checkCount(b.Body.ExecutionPayload.Transactions); err != nil {
		return nil, err
	}
	header, err := s.header(b.Slot, b.ProposerIndex, b.ParentRoot, b.StateRoot, b.Body)
	p := b.Body.ExecutionPayload
	return &Block{
		Header: header, Randao: b.Body.RANDAOReveal, full: b,
		FeeRecipient: &p.FeeRecipient, Commitments: b.Body.BlobKZGCommitments,
		settled: settled{p.ParentHash, p.PrevRandao, &settledPayload{
			p.BlockNumber, p.Timestamp, *p.BaseFeePerGas, s.withdrawalsRoot(p.Withdrawals),
		}},
	}, err
}

func checkCount(transactions []bellatrix.Transaction) error {
	if len(transactions) > maxTransactions {
		return fmt.Errorf("it has %d transactions, more than any block has gas for", len(transactions))
	}
	return nil
}

func (s *Spec) decodeBlinded(data []byte) (*Block, error) {
	b := new(apielectra.BlindedBeaconBlock)
	if err := s.Decode(b, data); err != nil {
		return nil, err
	}
	header, err := s.header(b.Slot, b.ProposerIndex, b.ParentRoot, b.StateRoot, b.Body)
	p := b.Body.ExecutionPayloadHeader
	return &Block{
		Header: header, Randao: b.Body.RANDAOReveal, blinded: b,
		settled: settled{p.ParentHash, p.PrevRandao, &settledPayload{
			p.BlockNumber, p.Timestamp, *p.BaseFeePerGas, p.WithdrawalsRoot,
		}},
	}, err
}

func (s *Spec) decodeBid(data []byte) (*Block, error) {
	b := new(gloas.BeaconBlock)
	if err := s.Decode(b, data); err != nil {
		return nil, err
	}
	bid := b.Body.SignedExecutionPayloadBid.Message
	if bid.BuilderIndex == selfBuild {
		return nil, errors.New("it is self-built but lacks its payload")
	}
	header, err := s.header(b.Slot, b.ProposerIndex, b.ParentRoot, b.StateRoot, b.Body)
	return &Block{
		Header: header, Randao: b.Body.RANDAOReveal, FeeRecipient: &bid.FeeRecipient, gloas: b,
		settled: settled{parent: bid.ParentBlockHash, randao: bid.PrevRandao},
	}, err
}

func (s *Spec) decodeSelfBuilt(data []byte) (*Block, error) {
	contents := new(apigloas.BlockContents)
	if err := s.Decode(contents, data); err != nil {
		return nil, err
	}
	if len(contents.Blobs)+len(contents.KZGProofs) > 0 {
		return nil, errors.New("it carries its blobs")
	}
	b, envelope := contents.Block, contents.ExecutionPayloadEnvelope
	header, err := s.header(b.Slot, b.ProposerIndex, b.ParentRoot, b.StateRoot, b.Body)
	if err != nil {
		return nil, err
	}
	root, rootErr := s.ssz.HashTreeRoot(header)
	requestsRoot, requestsErr := s.ssz.HashTreeRoot(envelope.ExecutionRequests)
	if err := errors.Join(rootErr, requestsErr, checkCount(envelope.Payload.Transactions)); err != nil {
		return nil, err
	}
	bid, payload := b.Body.SignedExecutionPayloadBid.Message, envelope.Payload
	switch {
	case bid.BuilderIndex != selfBuild || envelope.BuilderIndex != selfBuild || bid.Value != 0:
		return nil, errors.New("it has a payload but is not self-built")
	case envelope.BeaconBlockRoot != root || envelope.ParentBeaconBlockRoot != b.ParentRoot:
		return nil, errors.New("its payload belongs to another block")
	case payload.BlockHash != bid.BlockHash || payload.ParentHash != bid.ParentBlockHash ||
		payload.PrevRandao != bid.PrevRandao || payload.GasLimit != bid.GasLimit ||
		payload.SlotNumber != uint64(b.Slot) || requestsRoot != bid.ExecutionRequestsRoot:
		return nil, errors.New("its payload is not the one that its bid commits to")
	}
	return &Block{
		Header: header, Randao: b.Body.RANDAOReveal, gloas: b, Envelope: envelope,
		FeeRecipient: &payload.FeeRecipient, Commitments: bid.BlobKZGCommitments,
		settled: settled{bid.ParentBlockHash, bid.PrevRandao, &settledPayload{
			payload.BlockNumber, payload.Timestamp, *payload.BaseFeePerGas, s.withdrawalsRoot(payload.Withdrawals),
		}},
	}, nil
}

func (s *Spec) header(slot phase0.Slot, proposer phase0.ValidatorIndex, parent, state phase0.Root, body Container,
) (*phase0.BeaconBlockHeader, error) {
	root, err := s.ssz.HashTreeRoot(body)
	return &phase0.BeaconBlockHeader{
		Slot: slot, ProposerIndex: proposer, ParentRoot: parent, StateRoot: state, BodyRoot: root,
	}, err
}

// BlockMessage is what the proposer signs.
func (s *Spec) BlockMessage(b *Block) (*signer.Message, error) {
	return s.objectMessage(domainProposer, b.Header.Slot, b.Header)
}

// EnvelopeMessage is what the proposer of a self-built Gloas block signs as well.
func (s *Spec) EnvelopeMessage(b *Block) (*signer.Message, error) {
	return s.objectMessage(domainEnvelope, b.Header.Slot, b.Envelope)
}

// NeedsBlobs reports whether the block itself, and not its envelope, is published with blobs.
func (b *Block) NeedsBlobs() bool { return b.full != nil && len(b.Commitments) > 0 }

// Signed wraps the block for publishing. Blinded blocks take a route of their own, so exactly one
// of the results is set.
func (b *Block) Signed(signature phase0.BLSSignature, blobs Blobs,
) (*api.VersionedSignedProposal, *api.VersionedSignedBlindedProposal) {
	switch {
	case b.blinded != nil:
		return nil, &api.VersionedSignedBlindedProposal{
			Version: spec.DataVersionFulu,
			Fulu:    &apielectra.SignedBlindedBeaconBlock{Message: b.blinded, Signature: signature},
		}
	case b.full != nil:
		if len(blobs.Blobs) == 0 {
			blobs = Blobs{[]deneb.Blob{}, []deneb.KZGProof{}} // In JSON, nil would be null.
		}
		return &api.VersionedSignedProposal{Version: spec.DataVersionFulu, Fulu: &apifulu.SignedBlockContents{
			SignedBlock: &electra.SignedBeaconBlock{Message: b.full, Signature: signature},
			KZGProofs:   blobs.Proofs, Blobs: blobs.Blobs,
		}}, nil
	}
	return &api.VersionedSignedProposal{
		Version: spec.DataVersionGloas,
		Gloas:   &gloas.SignedBeaconBlock{Message: b.gloas, Signature: signature},
	}, nil
}
