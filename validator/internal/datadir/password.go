package datadir

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// The shares' password is always random, so their KDF can be quick. It is the
// hexadecimal of a BLS secret that is used for nothing else. Locking moves that
// secret into a scrypt keystore, which is one atomic step however many shares
// there are. While the plain file exists, the shares count as unlocked.
const (
	plainPasswordName  = "shares-password.txt"
	lockedPasswordName = "shares-password.json"

	minChosenPassword = 8
)

// Locked reports whether the directory's shares need a password from outside it.
func Locked(dir string) bool {
	return !exists(filepath.Join(dir, plainPasswordName)) && exists(filepath.Join(dir, lockedPasswordName))
}

// ReadChosenPassword reads a password that is about to protect keys.
func ReadChosenPassword(path string) (string, error) {
	text, err := userfile.Read(path, maxSmallFileSize)
	if err != nil {
		return "", err
	}
	if utf8.RuneCountInString(strings.TrimSpace(string(text))) < minChosenPassword {
		return "", fmt.Errorf("the password in %s has fewer than %d characters; choose a longer one",
			path, minChosenPassword)
	}
	return string(text), nil
}

func readPassword(ctx context.Context, dir, passwordFile string) (string, error) {
	if !Locked(dir) {
		path := filepath.Join(dir, plainPasswordName)
		text, err := userfile.Read(path, maxSmallFileSize)
		if errors.Is(err, fs.ErrNotExist) {
			return "", fmt.Errorf("%s is missing; restore it from a backup", path)
		}
		return strings.TrimSpace(string(text)), err
	}
	if passwordFile == "" {
		return "", fmt.Errorf("the shares in %s are locked; give their password with --shares-password-file", dir)
	}
	chosen, err := userfile.Read(passwordFile, maxSmallFileSize)
	if err != nil {
		return "", err
	}
	locked, err := keystore.ReadFile(filepath.Join(dir, lockedPasswordName))
	if err != nil {
		return "", err
	}
	secret, err := keystore.NewOpener().Open(ctx, locked, string(chosen))
	if err != nil {
		return "", fmt.Errorf("cannot unlock %s with %s: %w; give the file that 'dvnode lock' was given",
			dir, passwordFile, err)
	}
	return hex.EncodeToString(secret.Bytes()), nil
}

// Password returns the password of the shares' keystores. A directory that has
// no keys yet gets a new one, which is locked if passwordFile is given.
func (d *Dir) Password(ctx context.Context, passwordFile string) (string, error) {
	if d.hasPassword() {
		if err := checkLocked(d.Path, passwordFile); err != nil {
			return "", err
		}
		return readPassword(ctx, d.Path, passwordFile)
	}
	secret := tbls.GenerateKey()
	password := hex.EncodeToString(secret.Bytes())
	if passwordFile != "" {
		return password, d.writeLocked(secret, passwordFile)
	}
	return password, d.writePlain(password)
}

// CheckPassword fails where Password would for its input, and writes nothing.
func (d *Dir) CheckPassword(ctx context.Context, passwordFile string) (err error) {
	if d.hasPassword() {
		_, err = d.Password(ctx, passwordFile)
	} else if passwordFile != "" {
		_, err = d.readChosen(passwordFile)
	}
	return err
}

func (d *Dir) readChosen(passwordFile string) (string, error) {
	chosen, err := ReadChosenPassword(passwordFile)
	if err == nil && inside(d.Path, passwordFile) {
		return "", fmt.Errorf("%s is inside the data directory, where it protects nothing; keep it elsewhere",
			passwordFile)
	}
	return chosen, err
}

func (d *Dir) hasPassword() bool {
	return Locked(d.Path) || exists(filepath.Join(d.Path, plainPasswordName)) || exists(filepath.Join(d.Path, keysName))
}

// checkLocked keeps a user who gives a password from believing that it protects anything.
func checkLocked(dir, passwordFile string) error {
	if passwordFile != "" && !Locked(dir) {
		return fmt.Errorf("the shares in %s are not locked; run 'dvnode lock', or leave out --shares-password-file",
			dir)
	}
	return nil
}

func (d *Dir) writePlain(password string) error {
	return safefile.Create(filepath.Join(d.Path, plainPasswordName), []byte(password), 0o600)
}

func (d *Dir) writeLocked(secret tbls.SecretKey, passwordFile string) error {
	chosen, err := d.readChosen(passwordFile)
	if err != nil {
		return err
	}
	writer, err := keystore.NewWriter(chosen, keystore.Scrypt)
	if err != nil {
		return err
	}
	// All that this can replace is a second copy, left by a lock or unlock that was killed.
	return safefile.Replace(filepath.Join(d.Path, lockedPasswordName), writer.Encrypt(secret, secret.PublicKey()),
		0o600)
}

// LockShares makes the shares need the password in passwordFile.
func (d *Dir) LockShares(ctx context.Context, passwordFile string) error {
	if Locked(d.Path) {
		return fmt.Errorf("the shares in %s are locked already; to change their password, run 'dvnode unlock' first",
			d.Path)
	}
	if !d.hasPassword() {
		return d.writeLocked(tbls.GenerateKey(), passwordFile)
	}
	password, err := readPassword(ctx, d.Path, "")
	if err != nil {
		return err
	}
	raw, _ := hex.DecodeString(password)
	secret, err := tbls.ParseSecretKey(raw)
	if err != nil || hex.EncodeToString(raw) != password {
		return fmt.Errorf("%s is damaged; restore it from a backup", filepath.Join(d.Path, plainPasswordName))
	}
	if err := d.writeLocked(secret, passwordFile); err != nil {
		return err
	}
	return d.remove(plainPasswordName)
}

// UnlockShares undoes LockShares.
func (d *Dir) UnlockShares(ctx context.Context, passwordFile string) error {
	if !Locked(d.Path) {
		return fmt.Errorf("the shares in %s are not locked, so there is nothing to do", d.Path)
	}
	password, err := readPassword(ctx, d.Path, passwordFile)
	if err != nil {
		return err
	}
	if err := d.writePlain(password); err != nil {
		return err
	}
	return d.remove(lockedPasswordName)
}

// remove also takes the copies that killed writes of the file left behind.
func (d *Dir) remove(name string) error {
	entries, err := os.ReadDir(d.Path)
	for _, entry := range entries {
		if entry.Name() == name || strings.HasPrefix(entry.Name(), "."+name+".") {
			err = errors.Join(err, os.Remove(filepath.Join(d.Path, entry.Name())))
		}
	}
	return errors.Join(err, safefile.Sync(d.Path))
}

func inside(dir, path string) bool {
	resolve := func(path string) string {
		absolute, _ := filepath.Abs(path)
		resolved, _ := filepath.EvalSymlinks(absolute)
		return resolved
	}
	relative, err := filepath.Rel(resolve(dir), resolve(path))
	return err == nil && filepath.IsLocal(relative)
}
