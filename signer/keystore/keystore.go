// Package keystore reads and writes BLS secret keys as EIP-2335 keystores.
package keystore

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// MaxFileSize is the size past which a file is refused. A real keystore is under one kilobyte.
const MaxFileSize = 1 << 20

const (
	formatVersion    = 4
	checksumFunction = "sha256"
	cipherFunction   = "aes-128-ctr"
	secretSize       = 32
)

// ErrNotKeystore marks text that is not a keystore at all, as opposed to a damaged or unsupported one.
var ErrNotKeystore = errors.New("it is not an EIP-2335 keystore")

// Keystore is a parsed keystore that is still locked.
type Keystore struct {
	publicKey                tbls.PublicKey
	kdf                      kdf
	checksum, iv, ciphertext []byte
}

// document is a keystore's JSON, in which B is how bytes are written.
type document[B ~[]byte] struct {
	Crypto struct {
		KDF      module[B, kdfParams[B]] `json:"kdf"`
		Checksum module[B, struct{}]     `json:"checksum"`
		Cipher   module[B, struct {
			IV B `json:"iv"`
		}] `json:"cipher"`
	} `json:"crypto"`
	PublicKey B             `json:"pubkey"`
	Version   userfile.Uint `json:"version"`
}

type module[B ~[]byte, P any] struct {
	Function string `json:"function"`
	Params   P      `json:"params"`
	Message  B      `json:"message"`
}

// ReadFile reads and parses a keystore. Its errors name the file.
func ReadFile(path string) (*Keystore, error) { return readFile(path, MaxFileSize, parse) }

func readFile(path string, limit int64, parse func([]byte) (*Keystore, error)) (*Keystore, error) {
	text, err := userfile.Read(path, limit)
	if err != nil {
		return nil, err
	}
	k, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("cannot use %s: %w", path, err)
	}
	return k, nil
}

// parse reads the keystore of one key.
func parse(data []byte) (*Keystore, error) {
	k, err := parseAny(data)
	if err == nil && k.isWallet() {
		return nil, errors.New("it is a wallet, as Prysm keeps them, and not the keystore of one key")
	}
	return k, err
}

// parseAny reads a keystore or a wallet in any encoding that editors save. It refuses one that
// would take unreasonable work or memory to open.
func parseAny(data []byte) (*Keystore, error) {
	text, err := userfile.Decode(data)
	if err != nil {
		return nil, err
	}
	var d document[userfile.Hex]
	if err := userfile.Unmarshal(text, &d); err != nil {
		return nil, whyUnreadable(text, err)
	}
	if d.Version != formatVersion || d.Crypto.KDF.Function == "" {
		return nil, whyUnreadable(text, errors.New("it names no key derivation function"))
	}
	k := &Keystore{
		checksum: d.Crypto.Checksum.Message, iv: d.Crypto.Cipher.Params.IV, ciphertext: d.Crypto.Cipher.Message,
	}
	switch {
	case normalName(d.Crypto.Checksum.Function) != checksumFunction:
		return nil, fmt.Errorf("its checksum is %.40q, and only %s is supported",
			d.Crypto.Checksum.Function, checksumFunction)
	case normalName(d.Crypto.Cipher.Function) != cipherFunction:
		return nil, fmt.Errorf("its cipher is %.40q, and only %s is supported",
			d.Crypto.Cipher.Function, cipherFunction)
	case len(k.checksum) != sha256.Size, len(k.iv) != aes.BlockSize, len(k.ciphertext) < secretSize,
		k.isWallet() && len(d.PublicKey) != 0,
		len(d.PublicKey) != 0 && len(d.PublicKey) != len(k.publicKey):
		return nil, errors.New("its checksum, IV, secret or public key has the wrong length, so restore it from " +
			"a backup")
	}
	copy(k.publicKey[:], d.PublicKey)
	if k.kdf, err = newKDF(normalName(d.Crypto.KDF.Function), d.Crypto.KDF.Params); err != nil {
		return nil, err
	}
	return k, nil
}

// whyUnreadable tells other kinds of file and other versions from a damaged keystore.
func whyUnreadable(text []byte, cause error) error {
	if !strings.Contains(strings.ToLower(string(text)), `"crypto"`) {
		return ErrNotKeystore
	}
	var header struct {
		Version userfile.Uint `json:"version"`
	}
	if userfile.Unmarshal(text, &header) == nil && header.Version != formatVersion {
		return fmt.Errorf("it is a keystore of version %d, and validator keys come in version %d",
			header.Version, formatVersion)
	}
	return cause
}

func normalName(name string) string { return strings.ToLower(strings.TrimSpace(name)) }

// PublicKey returns the public key that the keystore claims to hold. The field is optional.
func (k *Keystore) PublicKey() (key tbls.PublicKey, stated bool) {
	return k.publicKey, k.publicKey != tbls.PublicKey{}
}

// derivedKey is what a KDF makes of a password: one half encrypts, the other proves the password.
type derivedKey [32]byte

func (d *derivedKey) checksum(ciphertext []byte) []byte {
	hash := sha256.New()
	hash.Write(d[16:])
	hash.Write(ciphertext)
	return hash.Sum(nil)
}

// crypt encrypts or decrypts, which in counter mode are the same.
func (d *derivedKey) crypt(iv, in []byte) []byte {
	block, _ := aes.NewCipher(d[:16]) // fails only for another key length
	out := make([]byte, len(in))
	cipher.NewCTR(block, iv).XORKeyStream(out, in)
	return out
}
