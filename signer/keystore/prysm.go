package keystore

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/alea-dv/dvnode/signer/tbls"
)

// maxWalletSize holds 500,000 keys.
const maxWalletSize = 128 << 20

var errDamagedWallet = errors.New("it does not hold pairs of keys as Prysm's wallets do, so restore it from a backup")

// ReadWallet is [ReadFile] for a file that may also be Prysm's all-accounts.keystore.json, which is a
// keystore whose secret is a list of keys. Open it with [Opener.OpenAll].
func ReadWallet(path string) (*Keystore, error) { return readFile(path, maxWalletSize, parseAny) }

func (k *Keystore) isWallet() bool { return len(k.ciphertext) > secretSize }

// OpenAll is [Opener.Open] for a wallet too, which may hold any number of keys.
func (o *Opener) OpenAll(ctx context.Context, k *Keystore, password string) ([]tbls.SecretKey, error) {
	if !k.isWallet() {
		secret, err := o.Open(ctx, k, password)
		if err != nil {
			return nil, err
		}
		return []tbls.SecretKey{secret}, nil
	}
	plain, err := o.decrypt(ctx, k, password)
	if err != nil {
		return nil, err
	}
	defer clear(plain)
	return parseAccounts(plain)
}

func parseAccounts(plain []byte) ([]tbls.SecretKey, error) {
	var accounts struct {
		Secrets [][]byte `json:"private_keys"`
		Publics [][]byte `json:"public_keys"`
	}
	defer func() {
		for _, secret := range accounts.Secrets {
			clear(secret)
		}
	}()
	// A key in base64 has 44 characters, so text with more commas is not a list of them.
	if !bytes.Contains(plain, []byte(`"private_keys"`)) || bytes.Count(plain, []byte(",")) > len(plain)/32 ||
		json.Unmarshal(plain, &accounts) != nil || len(accounts.Secrets) != len(accounts.Publics) {
		return nil, errDamagedWallet
	}
	secrets := make([]tbls.SecretKey, len(accounts.Secrets))
	publics := make([]tbls.PublicKey, len(secrets))
	for i, secret := range accounts.Secrets {
		var err error
		if secrets[i], err = tbls.ParseSecretKey(secret); err != nil || len(accounts.Publics[i]) != len(publics[i]) {
			return nil, errDamagedWallet
		}
		publics[i] = tbls.PublicKey(accounts.Publics[i])
	}
	if tbls.FirstMismatch(secrets, publics) >= 0 {
		return nil, errDamagedWallet
	}
	return secrets, nil
}

// prysmPassword is what the library in Prysm makes of a password, against EIP-2335: it keeps only
// the first code point of each character, so that accents are lost, and drops only ASCII's control codes.
func prysmPassword(password string) string {
	var kept strings.Builder
	var characters norm.Iter
	for characters.InitString(norm.NFKD, strings.TrimRight(password, "\r\n")); !characters.Done(); {
		if first, _ := utf8.DecodeRune(characters.Next()); first > unicode.MaxASCII || !unicode.IsControl(first) {
			kept.WriteRune(first)
		}
	}
	return kept.String()
}
