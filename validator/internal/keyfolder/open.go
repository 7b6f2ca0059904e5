package keyfolder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
)

const maxPasswordSize = 64 << 10

// password is a password to try, and where it is from.
type password struct{ text, source string }

// Open decrypts the keystores on every core, and returns each key once.
// passwordFile, if given, is for the keystores that no password of their own opens.
func (f *Folder) Open(ctx context.Context, passwordFile string, bar io.Writer) ([]tbls.SecretKey, error) {
	var shared *password
	if passwordFile != "" {
		text, err := userfile.Read(passwordFile, maxPasswordSize) // once, since it may be a pipe
		if err != nil {
			return nil, err
		}
		shared = &password{string(text), passwordFile}
	}
	opener := keystore.NewOpener()
	secrets := make([]tbls.SecretKey, len(f.keystores))
	err := cli.Each(ctx, bar, "Opening keystores", len(secrets), func(i int) (err error) {
		secrets[i], err = f.open(ctx, opener, f.keystores[i], shared)
		return err
	})
	if err != nil {
		return nil, err
	}
	distinct, seen := secrets[:0], map[tbls.PublicKey]bool{}
	for i, secret := range secrets {
		key, stated := f.keystores[i].keystore.PublicKey()
		if !stated {
			key = secret.PublicKey()
		}
		if seen[key] {
			f.note("passed over %s, which is a second copy of a key", f.keystores[i].path)
			continue
		}
		distinct, seen[key] = append(distinct, secret), true
	}
	return distinct, nil
}

func (f *Folder) open(ctx context.Context, opener *keystore.Opener, k lockedKey, shared *password) (tbls.SecretKey, error) {
	var tried []string
	for candidate, err := range f.passwords(k, shared) {
		if err != nil {
			return tbls.SecretKey{}, err
		}
		secret, err := opener.Open(ctx, k.keystore, candidate.text)
		if err == nil {
			return secret, nil
		} else if !errors.Is(err, keystore.ErrPassword) {
			return secret, fmt.Errorf("cannot open %s: %w", k.path, err)
		}
		tried = append(tried, candidate.source+hint(candidate.text))
	}
	if len(tried) == 0 {
		return tbls.SecretKey{}, fmt.Errorf("there is no password for %s; put it in %s, or give --password-file", k.path, beside(k.path))
	}
	return tbls.SecretKey{}, fmt.Errorf("the password in %s is wrong for %s; correct it and try again", strings.Join(tried, " and in "), k.path)
}

// hint says what an editor may have done to a password. Only control codes, such as line ends, are no part of one.
func hint(password string) string {
	switch line := strings.Trim(password, "\n"); {
	case line == "":
		return " (which is empty)"
	case strings.Contains(line, "\n"):
		return " (which has several lines, all part of it)"
	case line != strings.TrimSpace(line):
		return " (which has a space at one end, and spaces count)"
	}
	return ""
}

// passwords yields a keystore's own passwords, and then the shared one.
func (f *Folder) passwords(k lockedKey, shared *password) iter.Seq2[password, error] {
	return func(yield func(password, error) bool) {
		name := filepath.Base(filepath.Dir(k.path))
		if key, stated := k.keystore.PublicKey(); stated {
			name = key.String()
		}
		d := f.lighthouse[name]
		if d.Password != "" && !yield(password{d.Password, d.file}, nil) {
			return
		}
		for _, path := range append([]string{beside(k.path), d.PasswordPath}, f.passwordPaths(k.path, name)...) {
			if isFile(path) {
				if text, err := userfile.Read(path, maxPasswordSize); !yield(password{string(text), path}, err) {
					return
				}
			}
		}
		if shared != nil {
			yield(*shared, nil)
		}
	}
}

// passwordPaths lists where clients keep a password: in a folder beside one of
// the keystore's, under the public key (Lighthouse, Nimbus, Lodestar) or under
// the keystore's own name (Teku).
func (f *Folder) passwordPaths(path, key string) []string {
	var paths []string
	below := filepath.Base(beside(path))
	for keys, depth := filepath.Dir(path), 0; depth <= maxDepth; keys, depth = filepath.Dir(keys), depth+1 {
		name := filepath.Base(keys)
		for _, sibling := range []string{"secrets", "passwords", name + "-passwords", strings.TrimSuffix(name, "keys") + "secrets"} {
			for _, file := range []string{key, below} {
				if candidate := filepath.Join(keys, "..", sibling, file); !slices.Contains(paths, candidate) {
					paths = append(paths, candidate)
				}
			}
		}
		if keys == f.root {
			break
		}
		below = filepath.Join(name, below)
	}
	return paths
}
