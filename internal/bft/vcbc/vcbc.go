// Package vcbc implements verifiable consistent broadcast. Package alea/vcbc is its public face, and
// describes the protocol.
package vcbc

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// Keys is one replica's part of a threshold signature key. With n replicas and f = ⌊(n-1)/3⌋, the
// threshold must be q = ⌈(n+f+1)/2⌉: a lower one is unsafe, and nothing here can detect it. A message
// must have only one valid signature, as in BLS. Packages alea and oneshot carry shares and
// signatures of at most 192 bytes.
type Keys interface {
	// Share signs the message with this replica's share of the key.
	Share(message []byte) []byte
	// Combine returns the verified signature, or nil while fewer than q of the shares are good.
	// It names the replicas whose shares it found to be wrong, and does not keep the map.
	Combine(message []byte, shares map[int][]byte) (signature []byte, bad []int)
	// Verify checks a combined signature.
	Verify(message, signature []byte) bool
}

// Hash names a value: it is its SHA-256.
type Hash = [sha256.Size]byte

// Config names one broadcast. All replicas must give the same one, each with its own Keys.
type Config struct {
	Domain   []byte // sets this use of the key apart from every other
	Replicas int    // from 4 to 64, numbered from 0
	Sender   int
	Sequence uint64
	Keys     Keys
}

// Value is a broadcast value. Proof is nil until it is delivered.
type Value struct {
	Data  []byte
	Hash  Hash
	Proof []byte
}

// Instance is one replica's view of one broadcast.
type Instance struct {
	config Config
	group  quorum.Group

	value *Value // the first SEND, or what a FILLER put in its place
	sent  bool   // the sender has used its SEND

	echoers quorum.Set
	echoes  []echoes
	finals  []final // not yet checked
	proven  *final

	finalists, fillers quorum.Set
}

type echoes struct {
	hash   Hash
	shares quorum.Shares
}

type final struct {
	hash  Hash
	proof []byte
}

// New starts a broadcast.
func New(config Config) (*Instance, error) {
	group := quorum.Group(config.Replicas)
	if err := group.Check(config.Sender); err != nil {
		return nil, err
	}
	if config.Keys == nil {
		return nil, errors.New("a broadcast needs Keys")
	}
	return &Instance{config: config, group: group}, nil
}

// ReceiveSend takes the sender's value, and reports whether this was its first. Later ones, and
// anybody else's, are ignored.
func (b *Instance) ReceiveSend(from int, data []byte) bool {
	if from != b.config.Sender || b.sent {
		return false
	}
	b.sent = true
	if b.value == nil {
		b.value = &Value{Data: data, Hash: sha256.Sum256(data)}
	}
	return true
}

// Value returns the value held, delivered or not, or nil. The caller must not change it.
func (b *Instance) Value() *Value { return b.value }

// Echo returns this replica's share of the proof for the value held, or nil if there is none.
// Call it only for a valid value.
func (b *Instance) Echo() []byte {
	if b.value == nil {
		return nil
	}
	return b.config.Keys.Share(b.statement(b.value.Hash))
}

// ReceiveEcho takes a replica's share of the proof for the value with that hash.
func (b *Instance) ReceiveEcho(from int, hash Hash, share []byte) {
	if b.proven != nil || !b.group.Has(from) || !b.echoers.Add(from) {
		return
	}
	i := 0
	for i < len(b.echoes) && b.echoes[i].hash != hash {
		i++
	}
	if i == len(b.echoes) {
		b.echoes = append(b.echoes, echoes{hash: hash})
	}
	b.echoes[i].shares.Add(from, share)
}

// ReceiveFinal takes a proof for the value with that hash.
func (b *Instance) ReceiveFinal(from int, hash Hash, proof []byte) {
	if b.proven == nil && b.group.Has(from) && b.finalists.Add(from) {
		b.finals = append(b.finals, final{hash, proof})
	}
}

// ReceiveFiller takes a value with its proof. It checks them at once, so as not to hold a value for
// each peer.
func (b *Instance) ReceiveFiller(from int, data, proof []byte) {
	if b.Delivered() || !b.group.Has(from) || !b.fillers.Add(from) {
		return
	}
	hash := sha256.Sum256(data)
	if b.proven == nil {
		b.verify(final{hash, proof})
	}
	if b.proven == nil || b.proven.hash != hash {
		return
	}
	if b.value == nil || b.value.Hash != hash {
		b.value = &Value{Data: data, Hash: hash}
	}
	b.value.Proof = b.proven.proof
}

// Delivered reports whether the value held has been proven. It does no work.
func (b *Instance) Delivered() bool { return b.value != nil && b.value.Proof != nil }

// Deliverable reports whether the value held is proven, or will be if what has arrived is genuine.
// It does no work.
func (b *Instance) Deliverable() bool {
	if b.value == nil {
		return false
	}
	if b.proven != nil {
		return b.proven.hash == b.value.Hash
	}
	for _, f := range b.finals {
		if f.hash == b.value.Hash {
			return true
		}
	}
	return b.quorumOfEchoes() != nil
}

// Deliver checks what has arrived, and reports whether the value held is proven.
func (b *Instance) Deliver() bool {
	if !b.Deliverable() {
		return false
	}
	for b.proven == nil && len(b.finals) > 0 {
		next := b.finals[0]
		b.finals = b.finals[1:]
		b.verify(next)
	}
	if shares := b.quorumOfEchoes(); shares != nil {
		if proof := shares.Combine(b.config.Keys, b.statement(b.value.Hash)); proof != nil {
			b.prove(final{b.value.Hash, proof})
		}
	}
	if b.proven != nil && b.proven.hash == b.value.Hash {
		b.value.Proof = b.proven.proof
	}
	return b.Delivered()
}

func (b *Instance) quorumOfEchoes() *quorum.Shares {
	for i := range b.echoes {
		if e := &b.echoes[i]; e.hash == b.value.Hash && e.shares.Ready(b.group) {
			return &e.shares
		}
	}
	return nil
}

func (b *Instance) verify(f final) {
	if len(f.proof) > 0 && b.config.Keys.Verify(b.statement(f.hash), f.proof) {
		b.prove(f)
	}
}

func (b *Instance) prove(f final) { b.proven, b.finals, b.echoes = &f, nil, nil }

// statement is what an ECHO signs. It names the sender, or a proof could be passed off as another's.
func (b *Instance) statement(hash Hash) []byte {
	const purpose = "alea/vcbc/1"
	s := append(make([]byte, 0, len(purpose)+16+len(hash)+len(b.config.Domain)), purpose...)
	s = binary.BigEndian.AppendUint64(s, uint64(b.config.Sender))
	s = binary.BigEndian.AppendUint64(s, b.config.Sequence)
	s = append(s, hash[:]...)
	return append(s, b.config.Domain...)
}
