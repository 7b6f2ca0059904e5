package sim

import (
	"encoding/binary"
	"hash/fnv"
	"slices"

	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// Keys stands in for a threshold key at almost no cost. Nothing stops a forgery but that the faulty
// replicas here do not attempt one.
type Keys struct {
	self  int
	group quorum.Group

	// What real keys would have spent.
	Signatures, Pairings int
}

// NewKeys returns a replica's share of the one key that all worlds use.
func NewKeys(self int, group quorum.Group) *Keys { return &Keys{self: self, group: group} }

func sign(message []byte) uint64 {
	h := fnv.New64a()
	h.Write(message)
	return h.Sum64()
}

func mask(replica int) uint64 { return uint64(replica+1) * 0x9e3779b97f4a7c15 }

func encode(v uint64) []byte { return binary.BigEndian.AppendUint64(make([]byte, 0, 8), v) }

func encodes(b []byte, v uint64) bool { return len(b) == 8 && binary.BigEndian.Uint64(b) == v }

// signatureBehind lets the scheduler see what a good share is a share of.
func signatureBehind(replica int, share []byte) []byte {
	if len(share) != 8 {
		return nil
	}
	return encode(binary.BigEndian.Uint64(share) ^ mask(replica))
}

// Share signs with this replica's share.
func (k *Keys) Share(message []byte) []byte {
	k.Signatures++
	return encode(sign(message) ^ mask(k.self))
}

// Combine returns the signature if a quorum of the shares is good, and names the rest.
func (k *Keys) Combine(message []byte, shares map[int][]byte) (signature []byte, bad []int) {
	if len(shares) < k.group.Quorum() {
		return nil, nil
	}
	k.Pairings++
	whole := sign(message)
	for replica, share := range shares {
		if !encodes(share, whole^mask(replica)) {
			bad = append(bad, replica)
		}
	}
	if len(bad) > 0 {
		k.Pairings += len(shares) + 1
		slices.Sort(bad)
	}
	if len(shares)-len(bad) < k.group.Quorum() {
		return nil, bad
	}
	return encode(whole), bad
}

// Verify checks a combined signature.
func (k *Keys) Verify(message, signature []byte) bool {
	k.Pairings++
	return encodes(signature, sign(message))
}

// View returns a replica's view of a broadcast whose value it has received. Config.Keys is filled in.
func View(replica int, config vcbc.Config, value []byte) *vcbc.Instance {
	config.Keys = NewKeys(replica, quorum.Group(config.Replicas))
	b, err := vcbc.New(config)
	if err != nil {
		panic(err)
	}
	b.ReceiveSend(config.Sender, value)
	return b
}

// Proof returns the proof of a broadcast that a quorum has echoed.
func Proof(config vcbc.Config, value []byte) []byte {
	b := View(0, config, value)
	for replica := range quorum.Group(config.Replicas).Quorum() {
		b.ReceiveEcho(replica, b.Value().Hash, View(replica, config, value).Echo())
	}
	b.Deliver()
	return b.Value().Proof
}
