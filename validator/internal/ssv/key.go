package ssv

import (
	"bytes"
	"context"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

const (
	maxKeyFileSize = 64 << 10
	// passwordName is the file beside the key in which SSV's manual has operators keep its password.
	passwordName = "password"
)

// Key is an operator's RSA key.
type Key struct{ private *rsa.PrivateKey }

// ReadKey reads an operator's key, encrypted or plain. The password file is needed only for the former.
func ReadKey(ctx context.Context, path, passwordFile string) (Key, error) {
	text, err := userfile.Read(path, maxKeyFileSize)
	if err != nil {
		return Key{}, err
	}
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		if text, err = decrypt(ctx, path, text, passwordFile); err != nil {
			return Key{}, err
		}
	}
	defer clear(text)
	private, err := x509.ParsePKCS1PrivateKey(unwrap(text))
	if err != nil {
		return Key{}, fmt.Errorf("%s holds no RSA private key; name the operator's encrypted_private_key.json", path)
	}
	return Key{private}, nil
}

func decrypt(ctx context.Context, path string, text []byte, passwordFile string) ([]byte, error) {
	locked, err := keystore.ParseCrypto(text)
	if err != nil {
		return nil, fmt.Errorf("cannot use %s: %w; name the operator's encrypted_private_key.json", path, err)
	}
	named := passwordFile != ""
	if !named {
		passwordFile = filepath.Join(filepath.Dir(path), passwordName)
	}
	password, err := userfile.Read(passwordFile, maxKeyFileSize)
	if !named && errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is encrypted; give its password with --password-file", path)
	} else if err != nil {
		return nil, err
	}
	// SSV's node trims the password, and its other tools do not.
	opener := keystore.NewOpener()
	plain, err := opener.OpenBytes(ctx, locked, strings.TrimSpace(string(password)))
	if errors.Is(err, keystore.ErrPassword) {
		plain, err = opener.OpenBytes(ctx, locked, string(password))
	}
	if errors.Is(err, keystore.ErrPassword) {
		return nil, fmt.Errorf("the password in %s is wrong for %s; give the right one with --password-file",
			passwordFile, path)
	}
	return plain, err
}

func parsePublicKey(der []byte) (*rsa.PublicKey, error) {
	parsed, err := x509.ParsePKIXPublicKey(der)
	if key, ok := parsed.(*rsa.PublicKey); ok && key.Size() == encryptedSize {
		return key, nil
	}
	return nil, errors.Join(err, errors.ErrUnsupported)
}

// Is reports whether this is a holder's key.
func (k Key) Is(holder cluster.Holder) bool {
	public, err := parsePublicKey(holder.RSAKey)
	return err == nil && k.private.PublicKey.Equal(public)
}

// Shares decrypts a holder's share of each validator, and checks it against its public share.
func (k Key) Shares(ctx context.Context, origin *cluster.Origin, holder int, bar io.Writer) ([]tbls.SecretKey, error) {
	shares := make([]tbls.SecretKey, len(origin.Validators))
	return shares, cli.Each(ctx, bar, "Decrypting shares", len(shares), func(i int) error {
		// One error for every failure, so that it tells nothing of the padding.
		share, ok := k.share(origin.Holders[holder].Encrypted[i])
		if validator := origin.Validators[i]; !ok || share.PublicKey() != validator.Shares[holder] {
			return fmt.Errorf("the encrypted share of validator %s for %s is damaged; "+
				"write the definition again, from the keyshares file as SSV's tools wrote it",
				validator.PublicKey, origin.Name(holder))
		}
		shares[i] = share
		return nil
	})
}

// share decrypts a number in hexadecimal, which may lack its leading zeros.
func (k Key) share(encrypted []byte) (tbls.SecretKey, bool) {
	plain, err := rsa.DecryptPKCS1v15(nil, k.private, encrypted) //nolint:staticcheck // SSV's format has this padding.
	defer clear(plain)
	var raw [32]byte
	defer clear(raw[:])
	digits := bytes.TrimPrefix(plain, []byte("0x"))
	digits = append(bytes.Repeat([]byte("0"), max(2*len(raw)-len(digits), 0)), digits...)
	defer clear(digits)
	if err != nil || userfile.FixedHex(raw[:], digits) != nil {
		return tbls.SecretKey{}, false
	}
	share, err := tbls.ParseSecretKey(raw[:])
	return share, err == nil
}
