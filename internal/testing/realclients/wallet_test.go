package realclients

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/big"
	"slices"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
	"golang.org/x/crypto/sha3"

	"github.com/alea-dv/dvnode/signer/tbls"
)

const gwei = 1_000_000_000

// wallet signs transactions, in which it pays itself nothing and the block a tip.
type wallet struct {
	key   *secp256k1.PrivateKey
	nonce int64
}

func newWallet(w *workspace) *wallet {
	key, err := secp256k1.GeneratePrivateKey()
	check(w.T, err)
	return &wallet{key: key}
}

func (w *wallet) address() address {
	return address(fmt.Sprintf("%#x", keccak(w.key.PubKey().SerializeUncompressed()[1:])[12:]))
}

// transfer returns an EIP-1559 transaction.
func (w *wallet) transfer() []byte { return append([]byte{2}, w.sign(2)...) }

// blob returns an EIP-4844 transaction with one blob and its cell proofs. The blob repeats one value, so its
// polynomial is a constant: the commitment is that value times the generator, and every proof is the identity.
func (w *wallet) blob() []byte {
	const elements, cells = 4096, 128
	value := tbls.GenerateKey()
	commitment := value.PublicKey()
	versionedHash := sha256.Sum256(commitment[:])
	versionedHash[0] = 1
	identity := rlpBytes(append([]byte{0xc0}, make([]byte, 47)...))
	return append([]byte{3}, rlpList(
		w.sign(3, rlpInt(gwei), rlpList(rlpBytes(versionedHash[:]))),
		rlpInt(1), // the version that has cell proofs
		rlpList(rlpBytes(bytes.Repeat(value.Bytes(), elements))),
		rlpList(rlpBytes(commitment[:])),
		rlpList(bytes.Repeat(identity, cells)),
	)...)
}

func (w *wallet) sign(kind byte, more ...[]byte) []byte {
	const tip, feeCap, gas = 2 * gwei, 10 * gwei, 21000
	fields := append([][]byte{
		rlpInt(chainID), rlpInt(w.nonce), rlpInt(tip), rlpInt(feeCap), rlpInt(gas),
		rlpBytes(w.address().bytes()), rlpInt(0), rlpBytes(nil), rlpList(),
	}, more...)
	w.nonce++
	signature := ecdsa.SignCompact(w.key, keccak(append([]byte{kind}, rlpList(fields...)...)), false)
	parity, r, s := signature[0]-27, bytes.TrimLeft(signature[1:33], "\x00"), bytes.TrimLeft(signature[33:], "\x00")
	return rlpList(append(fields, rlpInt(int64(parity)), rlpBytes(r), rlpBytes(s))...)
}

func keccak(data []byte) []byte {
	hash := sha3.NewLegacyKeccak256()
	hash.Write(data)
	return hash.Sum(nil)
}

func rlpInt(n int64) []byte { return rlpBytes(big.NewInt(n).Bytes()) }

func rlpBytes(data []byte) []byte {
	if len(data) == 1 && data[0] < 0x80 {
		return data
	}
	return rlpPrefixed(0x80, data)
}

func rlpList(items ...[]byte) []byte { return rlpPrefixed(0xc0, slices.Concat(items...)) }

func rlpPrefixed(base byte, content []byte) []byte {
	if len(content) <= 55 {
		return append([]byte{base + byte(len(content))}, content...)
	}
	length := big.NewInt(int64(len(content))).Bytes()
	return slices.Concat([]byte{base + 55 + byte(len(length))}, length, content)
}
