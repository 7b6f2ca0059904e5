package keyfolder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
)

// Key is a validator's whole key.
type Key struct {
	Secret tbls.SecretKey
	Public tbls.PublicKey
}

// Open decrypts the keystores on every core, and returns each key once.
// passwordFile, if given, is for the keystores that no password of their own opens.
func (f *Folder) Open(ctx context.Context, passwordFile string, bar io.Writer) ([]Key, error) {
	var shared *password
	if passwordFile != "" {
		text, err := userfile.Read(passwordFile, maxPasswordSize) // once, since it may be a pipe
		if err != nil {
			return nil, err
		}
		shared = &password{string(text), passwordFile}
	}
	opener := keystore.NewOpener()
	opened := make([][]Key, len(f.keystores))
	err := cli.Each(ctx, bar, "Opening keystores", len(opened), func(i int) error {
		k := &f.keystores[i]
		k.passwords = f.passwordFiles(*k)
		secrets, err := f.open(ctx, opener, *k, shared)
		for _, secret := range secrets {
			public, stated := k.keystore.PublicKey()
			if !stated {
				public = secret.PublicKey()
			}
			opened[i] = append(opened[i], Key{secret, public})
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	keys, err := f.distinct(opened)
	if err != nil {
		return nil, err
	}
	f.nameOthers(passwordFile)
	return keys, nil
}

// distinct returns the first copy of each key, given what each keystore held.
func (f *Folder) distinct(opened [][]Key) (keys []Key, err error) {
	seen := map[tbls.PublicKey]bool{}
	for i, held := range opened {
		path, before := f.keystores[i].path, len(keys)
		for _, key := range held {
			if !seen[key.Public] {
				keys, seen[key.Public] = append(keys, key), true
			}
			if len(held) == 1 {
				err = cmp.Or(err, f.readNimbus(filepath.Dir(path), key.Public))
			}
		}
		switch taken := len(keys) - before; {
		case len(held) == 0:
			f.note("passed over %s, which is a wallet with no keys", path)
		case taken == 0:
			f.note("passed over %s, which is a second copy of a key", path)
		case !strings.EqualFold(filepath.Ext(path), ".json"):
			f.note("took the key in %s, though clients read only files that end in .json; "+
				"if it was renamed because it runs elsewhere, do not start this cluster", path)
		}
	}
	if err == nil && len(keys) == 0 {
		err = f.errNoKeys(f.root)
	}
	return keys, err
}

// nameOthers notes the files that turned out to be of no use.
func (f *Folder) nameOthers(passwordFile string) {
	used := map[string]bool{}
	use := func(paths ...string) {
		for _, path := range paths {
			used[absolute(path)] = true
		}
	}
	use(passwordFile)
	for _, k := range f.keystores {
		use(k.passwords...)
		use(filepath.Join(filepath.Dir(k.path), nimbusFeeRecipient),
			filepath.Join(filepath.Dir(k.path), nimbusGasLimit))
	}
	var notes []string
	for _, path := range f.others {
		if !used[absolute(path)] {
			notes = append(notes, "passed over "+path+", which is not a keystore")
		}
	}
	f.Notes = append(notes, f.Notes...)
}

func absolute(path string) string {
	whole, _ := filepath.Abs(path)
	return cmp.Or(whole, path)
}

func (f *Folder) open(ctx context.Context, o *keystore.Opener, k lockedKey, shared *password,
) ([]tbls.SecretKey, error) {
	var tried []string
	for candidate, err := range f.passwords(k, shared) {
		if err != nil {
			return nil, err
		}
		secrets, err := o.OpenAll(ctx, k.keystore, candidate.text)
		if err == nil {
			return secrets, nil
		} else if !errors.Is(err, keystore.ErrPassword) {
			return nil, fmt.Errorf("cannot open %s: %w", k.path, err)
		}
		tried = append(tried, candidate.source+hint(candidate.text))
	}
	if len(tried) == 0 {
		return nil, fmt.Errorf("there is no password for %s; put it in %s, or give --password-file",
			k.path, beside(k.path))
	}
	return nil, fmt.Errorf("the password in %s is wrong for %s; correct it and try again",
		strings.Join(tried, " and in "), k.path)
}
