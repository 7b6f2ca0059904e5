package keyfolder

import (
	"iter"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/internal/userfile"
)

const maxPasswordSize = 64 << 10

// password is a password to try, and where it is from.
type password struct{ text, source string }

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
		if d := f.lighthouse[k.name()]; d.Password != "" && !yield(password{d.Password, d.file}, nil) {
			return
		}
		for _, path := range k.passwords {
			if text, err := userfile.Read(path, maxPasswordSize); !yield(password{string(text), path}, err) {
				return
			}
		}
		if shared != nil {
			yield(*shared, nil)
		}
	}
}

// name is the public key that the keystore states, or else its folder, which clients name after that.
func (k lockedKey) name() string {
	if key, stated := k.keystore.PublicKey(); stated {
		return key.String()
	}
	return filepath.Base(filepath.Dir(k.path))
}

// passwordFiles returns the files that lie where a keystore's password would.
func (f *Folder) passwordFiles(k lockedKey) (files []string) {
	near := []string{
		beside(k.path), strings.TrimSuffix(k.path, filepath.Ext(k.path)) + ".txt", k.path + ".txt",
		f.lighthouse[k.name()].PasswordPath,
		filepath.Join(k.path, "..", "..", "..", "walletpassword.txt"), // Prysm's, above direct/accounts
	}
	for _, path := range append(near, f.passwordPaths(k.path, k.name())...) {
		if !f.isKeystore[path] && !slices.Contains(files, path) && isFile(path) {
			files = append(files, path)
		}
	}
	return files
}

var extensions = regexp.MustCompile(`(?i)(\.json|\.txt)+$`)

// beside returns where a keystore's password is if it lies beside it.
func beside(path string) string {
	if file := extensions.ReplaceAllString(path, "") + ".txt"; file != path {
		return file
	}
	return path + ".txt"
}

// passwordPaths lists where clients keep a password: in a folder beside one of
// the keystore's, under the public key (Lighthouse, Nimbus, Lodestar) or under
// the keystore's own name (Teku).
func (f *Folder) passwordPaths(path, key string) []string {
	var paths []string
	below := filepath.Base(beside(path))
	for keys, depth := filepath.Dir(path), 0; depth <= maxDepth; keys, depth = filepath.Dir(keys), depth+1 {
		name := filepath.Base(keys)
		siblings := []string{"secrets", "passwords", name + "-passwords", strings.TrimSuffix(name, "keys") + "secrets"}
		for _, sibling := range siblings {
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
