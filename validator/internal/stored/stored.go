// Package stored reads and writes the JSON files that name their format and version.
package stored

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/internal/userfile"
)

// Header is embedded first in every stored file's type.
type Header struct {
	Format  string        `json:"format"`
	Version userfile.Uint `json:"version"`
}

// Read decodes a file that must have the format of want, in its version or an earlier one. Its errors
// name the file, and match fs.ErrNotExist if there is none.
func Read[T any](path string, limit int64, want Header, into *T) error {
	text, err := userfile.Read(path, limit)
	if err != nil {
		return err
	}
	if err := Parse(text, want, into); err != nil {
		return fmt.Errorf("cannot read %s: %w", path, err)
	}
	return nil
}

// Parse is Read for text in memory. The header is judged first, because
// another format or version may give the same field another meaning.
func Parse[T any](text []byte, want Header, into *T) error {
	var got Header
	err := userfile.Unmarshal(text, &got)
	switch {
	case err != nil:
	case got.Format == "":
		return fmt.Errorf("it is not a %s file; check that it is the right one", want.Format)
	case got.Format != want.Format:
		return fmt.Errorf("it is a %.40q file, where a %s file is needed", got.Format, want.Format)
	case got.Version > want.Version:
		return fmt.Errorf("it has version %d and this dvnode reads version %d; upgrade dvnode",
			got.Version, want.Version)
	case got.Version == 0:
		err = errors.New("it has no version that dvnode ever wrote")
	default:
		err = userfile.Unmarshal(text, into)
	}
	if err != nil {
		return fmt.Errorf("%w; use an undamaged copy", err)
	}
	return nil
}

// Encode returns a file's text.
func Encode[T any](content T) ([]byte, error) {
	text, err := json.MarshalIndent(content, "", "  ")
	return append(text, '\n'), err
}

// Create writes a new file that only its owner can read.
func Create[T any](path string, content T) error { return write(safefile.Create, path, content) }

// Replace is Create in place of any file that is there.
func Replace[T any](path string, content T) error { return write(safefile.Replace, path, content) }

func write[T any](put func(string, []byte, fs.FileMode) error, path string, content T) error {
	text, err := Encode(content)
	if err != nil {
		return err
	}
	return put(path, text, 0o600)
}
