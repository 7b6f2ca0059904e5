// Package release gives tests the source and the program of the last release, from this
// repository's history.
package release

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// commits has a line for each release, oldest first.
const commits = `
2681465463f869254afbe5fc7b6ca5f68c8b34cd
`

// Commits returns the released commits, oldest first.
func Commits() []string { return strings.Fields(commits) }

// Last returns the commit of the newest release.
func Last() string { return Commits()[len(Commits())-1] }

// Source returns a folder with the last release's files, which must not be changed.
// It skips the test in a checkout that lacks the commit.
func Source(t testing.TB) string {
	t.Helper()
	return cached(t, "source", func(dir string) {
		root := moduleRoot(t)
		if exec.Command("git", "-C", root, "cat-file", "-e", Last()+"^{commit}").Run() != nil {
			t.Skipf("there is no history to build release %.7s from; use a full clone, or run 'git fetch --unshallow'",
				Last())
		}
		check(t, os.Mkdir(dir, 0o755))
		run(t, root, "git", "archive", "--output", dir+".tar", Last())
		run(t, dir, "tar", "-xf", dir+".tar")
	})
}

// Binary returns the path of the last release's dvnode. It skips the test as [Source] does.
func Binary(t testing.TB) string {
	t.Helper()
	name := strings.Join([]string{"dvnode", runtime.Version(), runtime.GOOS, runtime.GOARCH}, "-")
	return cached(t, name, func(path string) { build(t, Source(t), path) })
}

// WorkingSource returns the root of the working tree.
func WorkingSource(t testing.TB) string {
	t.Helper()
	root := moduleRoot(t)
	// The go command reuses a test's result until a file changes that the test itself has looked at.
	check(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && path != root && (entry.Name() == "testdata" || entry.Name()[0] == '.') {
			return fs.SkipDir
		}
		_, err = os.Lstat(path)
		return err
	}))
	return root
}

// WorkingBinary builds the working tree's dvnode, and returns its path.
func WorkingBinary(t testing.TB) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "dvnode")
	build(t, WorkingSource(t), path)
	return path
}

// Go runs the go command in a source tree, and returns what it prints.
func Go(t testing.TB, source string, args ...string) []byte {
	t.Helper()
	return run(t, source, "go", args...)
}

func build(t testing.TB, source, path string) {
	t.Helper()
	Go(t, source, "build", "-buildvcs=false", "-o", path, "./cmd/dvnode")
}

func moduleRoot(t testing.TB) string {
	t.Helper()
	return filepath.Dir(strings.TrimSpace(string(Go(t, ".", "env", "GOMOD"))))
}

// cached returns the path of a file or folder in the user's cache. If it is missing, create makes
// it under another name, so that tests in other processes never see half of it.
func cached(t testing.TB, name string, create func(path string)) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = t.TempDir()
	}
	dir := filepath.Join(cache, "dvnode-releases", Last())
	path := filepath.Join(dir, name)
	if _, err := os.Stat(path); err == nil {
		return path
	}
	check(t, os.MkdirAll(dir, 0o755))
	draft, err := os.MkdirTemp(dir, "draft-") //nolint:usetesting // It is renamed into the cache.
	check(t, err)
	defer os.RemoveAll(draft)
	create(filepath.Join(draft, name))
	if err := os.Rename(filepath.Join(draft, name), path); !errors.Is(err, fs.ErrExist) {
		check(t, err)
	}
	return path
}

func run(t testing.TB, dir, program string, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(), "GOWORK=off")
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s in %s: %v\n%s", cmd, dir, err, &stderr)
	}
	return output
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
