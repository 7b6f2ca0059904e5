package p2p

import (
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/libp2p/go-libp2p/core/peer"
	blst "github.com/supranational/blst/bindings/go"
)

// seedSize is the length of the secret that an Identity is derived from.
const seedSize = 32

// signContext keeps what Sign signs apart from libp2p's handshakes, which use the same key.
const signContext = "dvnode/identity/1/signature:"

// Identity holds an operator's secret network keys: Ed25519 for libp2p and for
// documents, X25519 for pairwise MAC keys, and BLS for signed frames. It prints
// as its public half.
type Identity struct {
	seed     []byte
	signing  ed25519.PrivateKey
	exchange *ecdh.PrivateKey
	frame    *blst.SecretKey
	public   PublicIdentity
}

// GenerateIdentity returns a new random identity.
func GenerateIdentity() (*Identity, error) {
	seed := make([]byte, seedSize)
	if _, err := rand.Read(seed); err != nil {
		return nil, err
	}
	return NewIdentity(seed)
}

// NewIdentity derives an identity from its seed.
func NewIdentity(seed []byte) (*Identity, error) {
	if len(seed) != seedSize {
		return nil, fmt.Errorf("an identity's seed has %d bytes, not %d", seedSize, len(seed))
	}
	keys, err := hkdf.Key(sha256.New, seed, nil, "dvnode/identity/1/keys", 3*32)
	if err != nil {
		return nil, err
	}
	id := &Identity{seed: slices.Clone(seed), signing: ed25519.NewKeyFromSeed(keys[:32]), frame: blst.KeyGen(keys[64:])}
	if id.exchange, err = ecdh.X25519().NewPrivateKey(keys[32:64]); err != nil {
		return nil, err
	}
	id.public = PublicIdentity{
		signing:  [32]byte(id.signing[ed25519.SeedSize:]),
		exchange: [32]byte(id.exchange.PublicKey().Bytes()),
		frame:    [96]byte(new(blst.P2Affine).From(id.frame).Compress()),
	}
	return id, nil
}

// Seed returns the secret to store.
func (id *Identity) Seed() []byte { return slices.Clone(id.seed) }

// Public returns what the other operators need to know.
func (id *Identity) Public() PublicIdentity { return id.public }

// Sign signs a document. The message should begin with a label that says what kind it is.
func (id *Identity) Sign(message []byte) []byte {
	return ed25519.Sign(id.signing, append([]byte(signContext), message...))
}

// Format keeps the secrets out of every fmt verb.
func (id Identity) Format(f fmt.State, _ rune) { _, _ = fmt.Fprintf(f, "identity %s", id.public) }

// PublicIdentity holds an operator's public network keys. It can be compared with ==.
type PublicIdentity struct {
	signing  [32]byte
	exchange [32]byte
	frame    [96]byte
}

const publicIdentitySize = 32 + 32 + 96

// Verify reports whether the identity's owner made the signature with Sign.
func (p PublicIdentity) Verify(message, signature []byte) bool {
	return p != PublicIdentity{} && ed25519.Verify(p.signing[:], append([]byte(signContext), message...), signature)
}

// Bytes returns the keys in a fixed layout, for hashing.
func (p PublicIdentity) Bytes() []byte { return slices.Concat(p.signing[:], p.exchange[:], p.frame[:]) }

// String returns the identity in hexadecimal.
func (p PublicIdentity) String() string { return "0x" + hex.EncodeToString(p.Bytes()) }

// MarshalText implements encoding.TextMarshaler.
func (p PublicIdentity) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads hexadecimal in either case, with or without 0x.
func (p *PublicIdentity) UnmarshalText(text []byte) error {
	raw, err := hex.DecodeString(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(string(text))), "0x"))
	if err != nil || len(raw) != publicIdentitySize {
		return fmt.Errorf("an operator's identity is %d hexadecimal digits; copy it again, whole", 2*publicIdentitySize)
	}
	return p.UnmarshalBinary(raw)
}

// UnmarshalBinary reads what Bytes returns.
func (p *PublicIdentity) UnmarshalBinary(raw []byte) error {
	if len(raw) == publicIdentitySize {
		parsed := PublicIdentity{[32]byte(raw), [32]byte(raw[32:]), [96]byte(raw[64:])}
		if parsed.frameKey() != nil {
			*p = parsed
			return nil
		}
	}
	return errDamagedIdentity
}

// frameKey returns nil unless the key is a point of the right group.
func (p PublicIdentity) frameKey() *blst.P2Affine {
	key := new(blst.P2Affine).Uncompress(p.frame[:])
	if key == nil || !key.KeyValidate() {
		return nil
	}
	return key
}

func (p PublicIdentity) peerID() (peer.ID, error) { return host.PeerID(p.signing[:]) }
