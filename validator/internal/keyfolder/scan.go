// Package keyfolder reads whole validator keys from a folder as the deposit
// CLI, Lighthouse, Prysm, Teku, Nimbus or Lodestar lays it out.
// It writes nothing there.
package keyfolder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
)

const (
	maxDepth   = 8
	maxEntries = 2_000_000

	remoteNote = "passed over %s, whose key is in a remote signer"
)

// Folder is what Scan found.
type Folder struct {
	// Histories are the EIP-3076 files, and Teku's own records, that lie among the keys.
	Histories []string
	// Notes are what the user should know. After Open they name every file that was passed over,
	// the harmless ones first.
	Notes []string

	root       string
	keystores  []lockedKey
	lighthouse map[string]definition // by public key, as 0x and lower case
	choices    map[tbls.PublicKey][]choice
	defaults   []choice
	others     []string        // files of no known kind, unless they turn out to be passwords
	isKeystore map[string]bool // by path
	visited    map[string]bool
	entries    int
}

type lockedKey struct {
	path     string
	keystore *keystore.Keystore
	// passwords are the files that may hold its password.
	passwords []string
}

// Len returns the number of keystores. A wallet counts as one.
func (f *Folder) Len() int { return len(f.keystores) }

// Scan finds the keystores in and below root, by their content. It refuses one
// that is damaged, because passing it over would leave a validator behind.
func Scan(ctx context.Context, root string) (*Folder, error) {
	info, err := os.Stat(root)
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w; name the folder that holds the keystores",
			root, errors.Unwrap(err))
	}
	f := &Folder{
		root: filepath.Clean(root), lighthouse: map[string]definition{}, choices: map[tbls.PublicKey][]choice{},
		isKeystore: map[string]bool{}, visited: map[string]bool{},
	}
	if info.IsDir() {
		err = f.scanFolder(ctx, f.root, 0)
	} else {
		f.root = filepath.Dir(root)
		err = f.addKeystore(root)
	}
	if err == nil {
		err = f.followLighthouse()
	}
	if err != nil {
		return nil, err
	}
	if len(f.keystores) == 0 {
		return nil, f.errNoKeys(root)
	}
	// By length first, so that keystore-2 comes before keystore-10.
	slices.SortFunc(f.keystores, func(a, b lockedKey) int {
		return cmp.Or(len(a.path)-len(b.path), cmp.Compare(a.path, b.path))
	})
	return f, nil
}

func (f *Folder) errNoKeys(root string) error {
	parts := append([]string{root + " holds no validator keystore to split"}, f.Notes[:min(len(f.Notes), 1)]...)
	return errors.New(strings.Join(append(parts, "name a folder of EIP-2335 keystores"), "; "))
}

func (f *Folder) note(format, path string) { f.Notes = append(f.Notes, fmt.Sprintf(format, path)) }

func (f *Folder) scanFolder(ctx context.Context, folder string, depth int) error {
	resolved, err := filepath.EvalSymlinks(folder)
	if err != nil || f.visited[resolved] {
		return err
	}
	f.visited[resolved] = true
	entries, err := os.ReadDir(folder)
	if err != nil {
		return fmt.Errorf("cannot read %s: %w; run as the user that owns the keys", folder, errors.Unwrap(err))
	}
	if f.entries += len(entries); depth > maxDepth || f.entries > maxEntries {
		return fmt.Errorf("%s is more than %d folders deep or has more than %d files; "+
			"name the folder that holds the keystores", f.root, maxDepth, maxEntries)
	}
	for _, entry := range entries {
		path, mode := filepath.Join(folder, entry.Name()), entry.Type()
		if mode&fs.ModeSymlink != 0 {
			mode = 0 // A broken link is reported if it could be to a keystore.
			if target, err := os.Stat(path); err == nil {
				mode = target.Mode()
			}
		}
		switch {
		case mode.IsDir() && (strings.HasPrefix(entry.Name(), ".") || entry.Name() == "lost+found"):
			f.note("passed over the folder %s, since keys in a hidden one may be deleted or out of date", path)
		case mode.IsDir():
			err = f.scanFolder(ctx, path, depth+1)
		case mode.IsRegular():
			err = f.scanFile(path)
		default:
			f.others = append(f.others, path)
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (f *Folder) addKeystore(path string) error {
	k, err := keystore.ReadWallet(path)
	if errors.Is(err, keystore.ErrNotKeystore) {
		return fmt.Errorf("%w; restore it from a backup, or move it away", err)
	} else if err != nil {
		return err
	}
	f.keystores, f.isKeystore[path] = append(f.keystores, lockedKey{path: path, keystore: k}), true
	return nil
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}
