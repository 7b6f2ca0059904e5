// Package backup packs the files of a data directory into one that is encrypted, and unpacks them.
//
// A backup is a gzipped tar archive, encrypted with age under a password, so standard tools open it too.
// Its first entry is a [Manifest].
package backup

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"filippo.io/age"

	"github.com/alea-dv/dvnode/validator/internal/stored"
)

const (
	manifestName    = "backup.json"
	maxManifestSize = 64 << 10
	// These are for all files together, and above what the largest cluster has.
	maxSize, maxFiles = 2 << 30, 1_000_000

	// Work is the logarithm of scrypt's cost: about a second and 256 MiB. Up to four times that is read.
	Work, maxWork = 18, 20
)

// Manifest says what a backup is.
type Manifest struct {
	stored.Header
	Time time.Time `json:"time"`
}

func format() stored.Header { return stored.Header{Format: "dvnode-backup", Version: 1} }

// Pack returns a backup of the named files of dir. One that has gone meanwhile is left out.
func Pack(ctx context.Context, dir string, names []string, password string, work int) ([]byte, error) {
	recipient, err := age.NewScryptRecipient(password)
	if err != nil {
		return nil, err
	}
	recipient.SetWorkFactor(work)
	var packed bytes.Buffer
	encrypted, err := age.Encrypt(&packed, recipient)
	if err != nil {
		return nil, err
	}
	zipped := gzip.NewWriter(encrypted)
	archive, now := tar.NewWriter(zipped), time.Now().UTC().Truncate(time.Second)
	add := func(name string, content []byte) error {
		err := archive.WriteHeader(&tar.Header{Name: name, Size: int64(len(content)), Mode: 0o600, ModTime: now})
		if err == nil {
			_, err = archive.Write(content)
		}
		return err
	}
	manifest, err := stored.Encode(Manifest{format(), now})
	if err := cmp.Or(err, add(manifestName, manifest)); err != nil {
		return nil, err
	}
	room := int64(maxSize)
	for i, name := range names {
		path := filepath.Join(dir, name)
		if info, err := os.Stat(path); err == nil && (info.Size() > room || i >= maxFiles) {
			return nil, fmt.Errorf("with %s the backup would pass its limit of 2 GiB or %d files; "+
				"move what is not dvnode's out of the data directory", path, maxFiles)
		}
		// Read whole, since a running node may append to it.
		content, err := os.ReadFile(path)
		if room -= int64(len(content)); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err := cmp.Or(err, ctx.Err(), add(name, content)); err != nil {
			return nil, err
		}
	}
	err = errors.Join(archive.Close(), zipped.Close(), encrypted.Close())
	return packed.Bytes(), err
}

// Unpack writes a backup's files into an empty folder. After an error, that may hold some of them.
func Unpack(ctx context.Context, packed io.Reader, password, into string) (manifest Manifest, err error) {
	identity, err := age.NewScryptIdentity(password)
	if err != nil {
		return manifest, err
	}
	identity.SetMaxWorkFactor(maxWork)
	decrypted, err := age.Decrypt(packed, identity)
	if _, wrong := errors.AsType[*age.NoIdentityMatchError](err); wrong {
		return manifest, errors.New("the password is wrong; give the one that 'dvnode backup' was given")
	} else if err != nil { // Its words would quote the file, which may be a key.
		return manifest, errors.New("it is not a backup of dvnode's, or was changed as it was copied; use another copy")
	}
	zipped, err := gzip.NewReader(decrypted)
	if err != nil {
		return manifest, damaged(err)
	}
	// Each file takes a header and padding.
	bounded := &io.LimitedReader{R: zipped, N: maxSize + 2048*maxFiles}
	archive := tar.NewReader(bounded)
	if manifest, err = readManifest(archive); err != nil {
		return manifest, err
	}
	for range maxFiles + 1 {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) && bounded.N > 0 {
			_, err := io.Copy(io.Discard, bounded) // Only its end shows that the file is whole.
			return manifest, damaged(err)
		} else if err != nil {
			return manifest, damaged(err)
		}
		if err := cmp.Or(ctx.Err(), extract(archive, header, into)); err != nil {
			return manifest, err
		}
	}
	return manifest, damaged(fmt.Errorf("it has more than the limit of %d files", maxFiles))
}

func damaged(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("it is damaged or cut short (%w); use another copy", err)
}

func readManifest(archive *tar.Reader) (manifest Manifest, err error) {
	header, err := archive.Next()
	if err != nil {
		return manifest, damaged(err)
	} else if header.Name != manifestName || header.Size > maxManifestSize {
		return manifest, errors.New("'dvnode backup' did not write it; unpack it by hand, " +
			"and run 'dvnode slashing recover'")
	}
	text, err := io.ReadAll(archive)
	if err != nil {
		return manifest, damaged(err)
	}
	err = stored.Parse(text, format(), &manifest)
	return manifest, err
}

func extract(archive *tar.Reader, header *tar.Header, into string) error {
	if header.Typeflag != tar.TypeReg || !filepath.IsLocal(header.Name) || header.Size > maxSize {
		return damaged(fmt.Errorf("%.80q is not a file of a data directory", header.Name))
	}
	path := filepath.Join(into, header.Name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, archive)
	if _, local := errors.AsType[*fs.PathError](err); !local {
		err = damaged(err)
	}
	return errors.Join(err, file.Close())
}
