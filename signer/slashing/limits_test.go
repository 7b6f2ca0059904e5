package slashing

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// throughPipe gives ReadInterchange a start, and then more of the same until it stops reading or has 64 MiB.
func throughPipe(t *testing.T, start, more string) (written int, err error) {
	reader, writer, err := os.Pipe()
	check(t, err)
	total := make(chan int, 1)
	go func() {
		defer writer.Close()
		written, err := writer.WriteString(start)
		for chunk := strings.Repeat(more, 1<<12); err == nil && written < 64<<20; written += len(chunk) {
			_, err = writer.WriteString(chunk)
		}
		total <- written
	}()
	_, err = ReadInterchange(fmt.Sprint("/dev/fd/", reader.Fd()))
	check(t, reader.Close())
	return <-total, err
}

func TestInterchangeIsRefusedBeforeItIsAllRead(t *testing.T) {
	for _, c := range [][3]string{
		{`{"data": [`, `{},`, "entry 1 of its data lacks a pubkey"},
		{`{"data": [{"signed_attestations": [`, `{},`, "lacks a source_epoch"},
		{`{"data": [`, " ", "limit of 1 MiB"},
		{`{"note": "`, "x", "limit of 1 MiB"},
		{`{"note": `, "[", "not valid JSON"},
		{"", "\x00", "not valid JSON"},
		{"SQLite format 3\x00", "\x00", "slashing-protection export"},
	} {
		if written, err := throughPipe(t, c[0], c[1]); err == nil || !strings.Contains(err.Error(), c[2]) ||
			written > 8<<20 {
			t.Errorf("%s%s...: %v after %d bytes", c[0], c[1], err, written)
		}
	}
}

func TestInterchangeIsNeverReadInPart(t *testing.T) {
	history := sample()
	text := string(history.Interchange())
	for end := range len(text) - 1 {
		if _, err := ParseInterchange([]byte(text[:end])); err == nil {
			t.Fatalf("took the first %d bytes", end)
		}
	}
	for want, text := range map[string]string{
		"more follows":          text + text,
		"line 11 is not valid":  strings.Replace(text, `"81"`, `81a`, 1),
		"longer than the limit": strings.Replace(text, `"data": [`, `"data": [`+strings.Repeat(" ", 3<<20), 1),
	} {
		if _, err := ParseInterchange([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestDatabaseIsToldFromAnExport(t *testing.T) {
	path := filepath.Join(t.TempDir(), "validator.db")
	check(t, os.WriteFile(path, append(make([]byte, 16), "\xed\xda\x0c\xed\x02\x00\x00\x00"...), 0o600))
	if _, err := ReadInterchange(path); err == nil || !strings.Contains(err.Error(), "own database") {
		t.Error(err)
	}
}

func FuzzTekuRecord(f *testing.F) {
	f.Add("lastSignedBlockSlot: 0\nlastSignedAttestationSourceEpoch: null\n" +
		"lastSignedAttestationTargetEpoch: 18446744073709551615\ngenesisValidatorsRoot: '" + strings.Repeat("ab",
		32) + "'")
	f.Fuzz(func(t *testing.T, text string) {
		history, err := parseTekuRecord(alice.String()+".yml", []byte(text))
		if marks, has := history.Validators[alice]; err == nil && (!has || marks.Target == 1<<64-1) {
			t.Errorf("got %+v", history)
		}
	})
}
