// Package vcbc is verifiable consistent broadcast, the first building block of Alea-BFT.
//
// One [Instance] carries one value from one sender. No two correct replicas deliver different
// values, all deliver if the sender is correct, and whoever has delivered can prove it to another.
//
//  1. The sender sends SEND(value) to all, itself included. Each calls [Instance.ReceiveSend].
//  2. A replica that finds the value valid answers ECHO with the share from [Instance.Echo].
//  3. The sender gives the shares to [Instance.ReceiveEcho]. Once [Instance.Deliver] succeeds, it
//     sends FINAL(hash, proof) to all.
//  4. The others call [Instance.ReceiveFinal] and then Deliver. A replica that was left out takes
//     the value and its proof from anybody, through [Instance.ReceiveFiller].
//
// The caller moves the messages, over links that tell who sent each. Receiving is cheap: signatures
// are combined and checked only when Deliver is called, so a caller pays only for the broadcasts
// that it needs. Each peer has one try at each kind of message, which bounds work and memory.
// An Instance keeps the slices that it is given, and is not safe for concurrent use.
package vcbc

import (
	"crypto/sha256"

	core "github.com/alea-dv/dvnode/internal/bft/vcbc"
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
type Instance struct{ core core.Instance }

// New starts a broadcast.
func New(config Config) (*Instance, error) {
	instance, err := core.New(core.Config{
		Domain: config.Domain, Replicas: config.Replicas, Keys: config.Keys,
		Sender: config.Sender, Sequence: config.Sequence,
	})
	if err != nil {
		return nil, err
	}
	return &Instance{*instance}, nil
}

// ReceiveSend takes the sender's value, and reports whether this was its first. Later ones, and
// anybody else's, are ignored.
func (b *Instance) ReceiveSend(from int, data []byte) bool {
	return b.core.ReceiveSend(from, data)
}

// Value returns the value held, delivered or not, or nil. The caller must not change it.
func (b *Instance) Value() *Value { return (*Value)(b.core.Value()) }

// Echo returns this replica's share of the proof for the value held, or nil if there is none.
// Call it only for a valid value.
func (b *Instance) Echo() []byte { return b.core.Echo() }

// ReceiveEcho takes a replica's share of the proof for the value with that hash.
func (b *Instance) ReceiveEcho(from int, hash Hash, share []byte) {
	b.core.ReceiveEcho(from, hash, share)
}

// ReceiveFinal takes a proof for the value with that hash.
func (b *Instance) ReceiveFinal(from int, hash Hash, proof []byte) {
	b.core.ReceiveFinal(from, hash, proof)
}

// ReceiveFiller takes a value with its proof. It checks them at once, so as not to hold a value for
// each peer.
func (b *Instance) ReceiveFiller(from int, data, proof []byte) {
	b.core.ReceiveFiller(from, data, proof)
}

// Delivered reports whether the value held has been proven. It does no work.
func (b *Instance) Delivered() bool { return b.core.Delivered() }

// Deliverable reports whether the value held is proven, or will be if what has arrived is genuine.
// It does no work.
func (b *Instance) Deliverable() bool { return b.core.Deliverable() }

// Deliver checks what has arrived, and reports whether the value held is proven.
func (b *Instance) Deliver() bool { return b.core.Deliver() }
