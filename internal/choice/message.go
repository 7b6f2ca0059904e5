package choice

import (
	"encoding/binary"
	"errors"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/oneshot"
)

// A message is field 2 of a consensus frame, alone in it: a byte for the kind, then what the kind has.
// Numbers are big-endian. A kind that only a later release knows is skipped.
type message struct {
	kind  kind
	claim Claim
	body  []byte
}

type kind byte

const (
	kindBuilding  kind = 1 // nothing; a claim will follow
	kindClaim     kind = 2 // hash, parent, height, value, and the body if it is small
	kindBody      kind = 3 // the body
	kindWant      kind = 4 // hash
	kindWantAgain kind = 5 // hash; the sender has restarted, and lost what it was sent
)

const (
	frameTag  = 2<<3 | byte(protowire.BytesType)
	hashSize  = len(Hash{})
	claimSize = 2*hashSize + 16
)

var errMalformed = errors.New("malformed message about a block")

func isChoice(frame []byte) bool { return len(frame) > 0 && frame[0] == frameTag }

func (m message) encode() []byte {
	head := []byte{byte(m.kind)}
	switch m.kind {
	case kindClaim:
		head = m.claim.appendTo(head)
	case kindWant, kindWantAgain:
		head = append(head, m.claim.Hash[:]...)
	}
	size := len(head) + len(m.body)
	frame := append(make([]byte, 0, 1+binary.MaxVarintLen32+size), frameTag)
	return append(append(protowire.AppendVarint(frame, uint64(size)), head...), m.body...)
}

// decode reads a frame that isChoice. The body points into it.
func decode(frame []byte) (m message, _ error) {
	content, n := protowire.ConsumeBytes(frame[1:])
	if n != len(frame)-1 || len(content) == 0 {
		return m, errMalformed
	}
	m.kind, content = kind(content[0]), content[1:]
	switch m.kind {
	case kindClaim:
		if len(content) < claimSize || len(content) > claimSize+smallBody {
			return m, errMalformed
		}
		m.claim, m.body = decodeClaim(content), content[claimSize:]
	case kindBody:
		if m.body = content; len(content) == 0 || len(content) > oneshot.MaxValue {
			return m, errMalformed
		}
	case kindWant, kindWantAgain:
		if len(content) != hashSize {
			return m, errMalformed
		}
		m.claim.Hash = Hash(content)
	}
	return m, nil
}

func (c Claim) appendTo(b []byte) []byte {
	b = append(append(b, c.Hash[:]...), c.Parent[:]...)
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, c.Height), c.Value)
}

func decodeClaim(b []byte) Claim {
	numbers := b[2*hashSize:]
	return Claim{Hash(b), Hash(b[hashSize:]), binary.BigEndian.Uint64(numbers), binary.BigEndian.Uint64(numbers[8:])}
}

// encode gives the proposal for a bid: a byte for the owner, and the claim.
func (b Bid) encode() []byte { return b.appendTo([]byte{byte(b.Owner)}) }

func decodeBid(proposal []byte, group quorum.Group) (Bid, bool) {
	if len(proposal) != 1+claimSize {
		return Bid{}, false
	}
	bid := Bid{int(proposal[0]), decodeClaim(proposal[1:])}
	return bid, group.Has(bid.Owner) && !bid.empty()
}
