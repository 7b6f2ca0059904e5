package tbls

import (
	"bytes"
	"crypto/rand"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"io"

	blst "github.com/supranational/blst/bindings/go"
)

const ethereumSuite = "BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_"

// SecretKey is a whole key or one operator's share of one. It never prints or marshals: only
// [SecretKey.Bytes] reveals it. The zero value is not a key.
type SecretKey struct {
	// A function, because fmt can follow a pointer when it prints an enclosing struct. It also forbids ==.
	scalar func() *blst.Scalar
}

func keyOf(scalar *blst.Scalar) SecretKey { return SecretKey{func() *blst.Scalar { return scalar }} }

// GenerateKey returns a new random key.
func GenerateKey() SecretKey { return keyOf(randomScalar()) }

func randomScalar() *blst.Scalar {
	var wide [48]byte // half as wide again as the group order, so that reducing it leaves no bias
	for {
		rand.Read(wide[:])
		if scalar := new(blst.Scalar).FromBEndian(wide[:]); scalar != nil {
			return scalar
		}
	}
}

// ParseSecretKey reads the form that [SecretKey.Bytes] returns.
func ParseSecretKey(data []byte) (SecretKey, error) {
	scalar := new(blst.Scalar).Deserialize(data)
	if scalar == nil {
		return SecretKey{}, errors.New("not a BLS secret key")
	}
	return keyOf(scalar), nil
}

// IsZero reports whether k is the zero value, which is no key.
func (k SecretKey) IsZero() bool { return k.scalar == nil }

// Bytes returns the key as 32 big-endian bytes.
func (k SecretKey) Bytes() []byte { return k.scalar().Serialize() }

// Equal reports, in constant time, whether two keys are the same.
func (k SecretKey) Equal(other SecretKey) bool {
	return subtle.ConstantTimeCompare(k.Bytes(), other.Bytes()) == 1
}

// Format prints a placeholder, whatever the verb.
func (SecretKey) Format(state fmt.State, _ rune) { _, _ = io.WriteString(state, "[secret key]") }

// PublicKey returns the key that verifies k's signatures and shares.
func (k SecretKey) PublicKey() PublicKey {
	return PublicKey(new(blst.P1Affine).From(k.scalar()).Compress())
}

// Sign returns an ordinary signature.
func (k SecretKey) Sign(message []byte) Signature {
	return Signature(new(blst.P2Affine).Sign(k.scalar(), message, []byte(ethereumSuite)).Compress())
}

// SignShare signs a hashed message, at half the cost of [SecretKey.Sign].
func (k SecretKey) SignShare(digest *Digest) Share {
	var point blst.P2
	point.FromAffine(&digest.point)
	return Share(point.MultAssign(k.scalar()).Serialize())
}

// SignScaledShare is [SecretKey.SignShare] for a key that is split among n operators, divided by (n-1)!.
// That is next to free here, and spares a [Combiner] a division that costs as much as making a share.
// A Combiner takes both kinds in any mixture, but nothing else can verify a scaled share.
func (k SecretKey) SignScaledShare(digest *Digest, n int) Share {
	scaled, _ := k.scalar().Mul(toScalar(scale(n)).Inverse())
	share := keyOf(scaled).SignShare(digest)
	share[0] |= scaledFlag
	return share
}

// Digest is a message hashed to the curve, which any number of keys can then sign.
type Digest struct{ point blst.P2Affine }

// Hash hashes a message to the curve.
func Hash(message []byte) *Digest {
	return &Digest{point: *blst.HashToG2(message, []byte(ethereumSuite)).ToAffine()}
}

// PublicKey is a compressed point of G1. Its text form is hexadecimal.
type PublicKey [48]byte

// Valid reports whether k is a point of G1 other than infinity.
func (k PublicKey) Valid() bool {
	point := k.point()
	return point != nil && point.InG1()
}

// point returns nil unless k is a finite point on the curve.
func (k PublicKey) point() *blst.P1Affine {
	return finite(new(blst.P1Affine).Uncompress(k[:]))
}

// Verify reports whether signature is k's signature on message.
func (k PublicKey) Verify(message []byte, signature Signature) bool {
	share, ok := signature.Share()
	return ok && k.Valid() && k.VerifyShare(Hash(message), &share)
}

// VerifyShare reports whether share was made with the secret of k, which must be [PublicKey.Valid].
func (k PublicKey) VerifyShare(digest *Digest, share *Share) bool {
	c, ok := newClaim(k.point(), digest, share.point())
	return ok && allHold([]claim{c})
}

func (k PublicKey) String() string { return "0x" + hex.EncodeToString(k[:]) }

// MarshalText implements [encoding.TextMarshaler].
func (k PublicKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText accepts hexadecimal in either case, with or without 0x.
func (k *PublicKey) UnmarshalText(text []byte) error { return decodeHex(k[:], text, "public key") }

// Signature is a compressed point of G2. Its text form is hexadecimal.
type Signature [96]byte

// Share returns the signature in the form that a [Combiner] takes, if it is a point on the curve.
func (s Signature) Share() (Share, bool) {
	point := new(blst.P2Affine).Uncompress(s[:])
	if point == nil {
		return Share{}, false
	}
	return Share(point.Serialize()), true
}

func (s Signature) String() string { return "0x" + hex.EncodeToString(s[:]) }

// MarshalText implements [encoding.TextMarshaler].
func (s Signature) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText accepts hexadecimal in either case, with or without 0x.
func (s *Signature) UnmarshalText(text []byte) error { return decodeHex(s[:], text, "signature") }

// ShareSize is the length of a [Share].
const ShareSize = 192

// Share is a signature made with one operator's share of a key. It is an uncompressed point, which
// spares each receiver a square root.
type Share [ShareSize]byte

// scaledFlag, in a share's first byte, is the bit for the sign, which an uncompressed point does not use.
const scaledFlag = 0x20

// point returns nil unless s is a finite point on the curve, and not scaled.
func (s *Share) point() *blst.P2Affine {
	const formatFlags = 0xc0 | scaledFlag // and compressed, infinity
	if s == nil || s[0]&formatFlags != 0 {
		return nil
	}
	return finite(new(blst.P2Affine).Deserialize(s[:]))
}

// finite returns nil for the point at infinity, which blst stores as zeros.
func finite[A blst.P1Affine | blst.P2Affine](point *A) *A {
	var infinity A
	if point == nil || *point == infinity {
		return nil
	}
	return point
}

func decodeHex(into, text []byte, what string) error {
	digits := bytes.TrimPrefix(bytes.ToLower(bytes.TrimSpace(text)), []byte("0x"))
	decoded, err := hex.AppendDecode(nil, digits)
	if err != nil || len(decoded) != len(into) {
		return fmt.Errorf("a %s must be %d hexadecimal digits", what, 2*len(into))
	}
	copy(into, decoded)
	return nil
}
