package safefile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	var got []string
	for _, entry := range entries {
		got = append(got, entry.Name())
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%s holds %v, want %v", dir, got, want)
	}
}

func TestCreateNeverOverwritesAndReplaceDoes(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "key")
	want := func(content string, mode fs.FileMode) {
		t.Helper()
		got, err := os.ReadFile(path)
		must(t, err)
		info, err := os.Stat(path)
		must(t, err)
		if string(got) != content || info.Mode() != mode {
			t.Fatalf("got %q with mode %v", got, info.Mode())
		}
		wantNames(t, dir, "key")
	}
	must(t, Create(path, []byte("first"), 0o600))
	if err := Create(path, []byte("second"), 0o644); !errors.Is(err, fs.ErrExist) ||
		strings.Contains(err.Error(), partialSuffix) {
		t.Fatalf("got %v", err)
	}
	want("first", 0o600)
	must(t, Replace(path, []byte("third"), 0o644))
	want("third", 0o644)
}

func TestRootWritesForTheFoldersOwner(t *testing.T) {
	const owner = 4321
	dir := t.TempDir()
	if os.Chown(dir, owner, owner) != nil {
		t.Skip("only root can give a folder away")
	}
	must(t, Create(filepath.Join(dir, "key"), nil, 0o600))
	var file syscall.Stat_t
	must(t, syscall.Stat(filepath.Join(dir, "key"), &file))
	if file.Uid != owner {
		t.Fatalf("the file belongs to user %d", file.Uid)
	}
}

func fill(t *testing.T, path string) *Dir {
	t.Helper()
	dir, err := NewDir(path)
	must(t, err)
	t.Cleanup(dir.Discard)
	must(t, os.Mkdir(filepath.Join(dir.Aside(), "node"), 0o700))
	must(t, os.WriteFile(filepath.Join(dir.Aside(), "file"), nil, 0o600))
	return dir
}

func TestDirAppearsOnlyAtCommit(t *testing.T) {
	parent := t.TempDir()
	absent, empty := filepath.Join(parent, "absent"), filepath.Join(parent, "empty")
	must(t, os.Mkdir(empty, 0o755))
	dirs := []*Dir{fill(t, absent), fill(t, empty+"/")}
	wantNames(t, parent, ".absent.partial", ".empty.partial", "empty")
	wantNames(t, empty)
	for _, dir := range dirs {
		must(t, dir.Commit())
		dir.Discard()
	}
	wantNames(t, parent, "absent", "empty")
	wantNames(t, absent, "file", "node")
	wantNames(t, empty, "file", "node")
}

func TestDirKeepsTheWorkingDirectory(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, fill(t, ".").Commit())
	wantNames(t, ".", "file", "node")
}

func TestEntriesMoveInAfterWhatTheyDependOn(t *testing.T) {
	t.Chdir(t.TempDir())
	dir := fill(t, ".")
	must(t, os.WriteFile(filepath.Join(dir.Aside(), "history"), nil, 0o600))
	must(t, os.MkdirAll("file/obstacle", 0o700))
	if err := dir.Commit("history"); err == nil || !strings.Contains(err.Error(), "move the rest") {
		t.Fatalf("got %v", err)
	}
	wantNames(t, dir.Aside(), "file")
}

func TestDirRefusesWhatItWouldOverwrite(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out")
	first := fill(t, path)
	if _, err := NewDir(path); err == nil || !strings.Contains(err.Error(), "another process") {
		t.Fatalf("while it is being written: %v", err)
	}
	must(t, os.MkdirAll(filepath.Join(path, "precious"), 0o700))
	if err := first.Commit(); err == nil {
		t.Fatal("committed over what appeared meanwhile")
	}
	first.Discard()
	if _, err := NewDir(path); err == nil || !strings.Contains(err.Error(), "already holds precious") {
		t.Fatalf("when it is not empty: %v", err)
	}
	wantNames(t, path, "precious")
	wantNames(t, filepath.Dir(path), "out")
}

func TestDirClearsWhatAKilledProcessLeft(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out")
	fill(t, path).release()
	dir, err := NewDir(path)
	must(t, err)
	must(t, dir.Commit())
	wantNames(t, path)
}
