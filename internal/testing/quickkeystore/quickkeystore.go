// Package quickkeystore writes keystores that cost nothing to open, and so protect nothing. The usual KDF would
// outweigh most tests.
package quickkeystore

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/pbkdf2"
	"crypto/sha256"
	"fmt"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// Encrypt is EIP-2335 with one round of PBKDF2.
func Encrypt(password string, secret tbls.SecretKey, public tbls.PublicKey) []byte {
	salt, iv, message := make([]byte, 32), public[:aes.BlockSize], secret.Bytes()
	key, _ := pbkdf2.Key(sha256.New, password, salt, 1, 32) // Both fail only on a key of the wrong length.
	block, _ := aes.NewCipher(key[:16])
	cipher.NewCTR(block, iv).XORKeyStream(message, message)
	return fmt.Appendf(nil, `{"version": 4, "pubkey": "%x", "crypto": {
		"kdf": {"function": "pbkdf2", "params": {"dklen": 32, "c": 1, "prf": "hmac-sha256", "salt": "%x"}, "message": ""},
		"checksum": {"function": "sha256", "params": {}, "message": "%x"},
		"cipher": {"function": "aes-128-ctr", "params": {"iv": "%x"}, "message": "%x"}}}`,
		public[:], salt, sha256.Sum256(append(key[16:], message...)), iv, message)
}
