package cluster

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"hash"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
)

// Hash names a cluster or a definition by all that it holds.
type Hash [sha256.Size]byte

func (h Hash) String() string { return "0x" + hex.EncodeToString(h[:]) }

// Short returns enough of the hash to name a folder or a cluster. It is too little to rule out a forgery.
func (h Hash) Short() string { return hex.EncodeToString(h[:8]) }

// Grouped returns 160 bits for people to compare aloud. Whoever writes a file would need 2^80 tries to find two that
// look alike. The first four groups are Short, which is all that the first release shows.
func (h Hash) Grouped() string {
	var groups []string
	for group := range slices.Chunk(h[:20], 2) {
		groups = append(groups, hex.EncodeToString(group))
	}
	return strings.Join(groups, " ")
}

// MarshalText implements encoding.TextMarshaler.
func (h Hash) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hash) UnmarshalText(text []byte) error { return userfile.FixedHex(h[:], text) }

// hasher hashes values, not their JSON, so that the way a file is saved does
// not matter. Every value has a fixed or stated length.
type hasher struct{ state hash.Hash }

func newHasher(label string) hasher {
	h := hasher{sha256.New()}
	h.text(label)
	return h
}

func (h hasher) number(n uint64) { h.state.Write(binary.BigEndian.AppendUint64(nil, n)) }

func (h hasher) count(n int) { h.number(uint64(n)) }

func (h hasher) flag(set bool) {
	if set {
		h.number(1)
	} else {
		h.number(0)
	}
}

func (h hasher) bytes(b []byte) {
	h.count(len(b))
	h.state.Write(b)
}

func (h hasher) text(s string) { h.bytes([]byte(s)) }

func (h hasher) sum() Hash { return Hash(h.state.Sum(nil)) }
