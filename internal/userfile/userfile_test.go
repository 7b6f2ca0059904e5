package userfile

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryWayOfSavingGivesTheSameText(t *testing.T) {
	const want = "graffiti: grüße 🔑 \nbuilder: true\n"
	for name, saved := range map[string]encoding.Encoding{
		"UTF-8":            unicode.UTF8,
		"UTF-8, marked":    unicode.UTF8BOM,
		"UTF-16LE":         unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":         unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16LE, marked": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE, marked": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-32LE, marked": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE, marked": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, ending := range []string{"\n", "\r\n", "\r"} {
			raw, err := saved.NewEncoder().Bytes([]byte(strings.ReplaceAll(want, "\n", ending)))
			if err != nil {
				t.Fatal(err)
			}
			if got, err := Decode(raw); err != nil || string(got) != want {
				t.Errorf("%s with %q: got %q, %v", name, ending, got, err)
			}
		}
	}
}

func TestAmbiguousTextIsRefusedWithoutQuotingIt(t *testing.T) {
	for raw, want := range map[string]string{
		"first\nsecr\xe9t\n":       "line 2 is not Unicode",
		"secret\x00\x00":           "line 1 is not Unicode",
		"\xff\xfes\x00e\x00c\x00r": "damaged",
	} {
		if _, err := Decode([]byte(raw)); err == nil || !strings.Contains(err.Error(), want) ||
			strings.Contains(err.Error(), "secr") {
			t.Errorf("%q: got %v, want %q", raw, err, want)
		}
	}
}

func TestRead(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "file")
	if _, err := Read(path, 1024); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
	if err := os.WriteFile(path, bytes.Repeat([]byte("a"), 1025), 0o600); err != nil {
		t.Fatal(err)
	}
	if text, err := Read(path, 1025); err != nil || len(text) != 1025 {
		t.Errorf("a file at the limit: %d bytes, %v", len(text), err)
	}
	for path, want := range map[string]string{path: "limit of 1 KiB", "/dev/zero": "limit of 1 KiB",
		dir: "is a folder"} {
		if _, err := Read(path, 1024); err == nil || !strings.Contains(err.Error(), want) ||
			!strings.Contains(err.Error(), path) {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}

type Embedded struct {
	Key Hex `json:"key"`
}

type fields struct {
	Embedded
	Slot Uint `json:"slot"`
}

func TestFieldsAsPeopleTypeThem(t *testing.T) {
	for _, text := range []string{
		`{"key":"0xabcd","slot":12}`,
		`{"key":"ABCD","slot":"12","unknown":[1]}`,
		`{"key":" 0XaBcD ","slot":" 12 "}`,
		`{"key":"abcd","slot":12.0}`,
	} {
		var got fields
		if err := Unmarshal([]byte(text), &got); err != nil || string(got.Key) != "\xab\xcd" || got.Slot != 12 {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		``:                              "empty",
		"{\n\"slot\":1,\n}":             "line 3",
		`[]`:                            "another kind of file",
		`{"key":1}`:                     `"key" must be pairs of hexadecimal`,
		`{"key":"abc"}`:                 "hexadecimal",
		`{"slot":-1}`:                   `"slot" must be a whole number`,
		`{"slot":1.5}`:                  "whole number",
		`{"slot":"1.000"}`:              "whole number",
		`{"slot":null}`:                 "whole number",
		`{"slot":""}`:                   "whole number",
		`{"slot":18446744073709551616}`: "whole number",
	} {
		if err := Unmarshal([]byte(text), new(fields)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"a\r\nb", "\xff\xfea\x00", "\x00\x00\xfe\xff\x00\x00\x00a",
		"\xef\xbb\xbf{\"slot\":\"1\"}"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := Decode(raw)
		if err != nil {
			return
		}
		if !utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00") {
			t.Fatalf("%q is not clean", text)
		}
		if again, err := Decode(text); err != nil || !bytes.Equal(again, text) {
			t.Fatalf("%q changed to %q, %v", text, again, err)
		}
		_ = Unmarshal(text, new(fields))
	})
}

func TestEmptyEntriesCannotFillTheMemory(t *testing.T) {
	var into []struct{ Key [48]byte }
	err := Unmarshal([]byte("["+strings.Repeat("{},", 1_200_000)+"{}]"), &into)
	if err == nil || !strings.Contains(err.Error(), "limit") || len(into) > 0 {
		t.Errorf("got %d entries, %v", len(into), err)
	}
}
