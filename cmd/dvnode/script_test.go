package main

import (
	"crypto/sha256"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"dvnode": func() { os.Exit(execute()) }})
}

// TestScripts runs the real command, as a user would.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata/script",
		Setup: func(env *testscript.Env) error {
			env.Setenv("ADDRESS", "0x00000000219ab540356cBB839Cbe05303d7705Fa")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			samples, err := filepath.Abs("../../validator/testdata/moving")
			env.Setenv("MOVING", samples)
			return err
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"refuses": refuses,
			"replace": replace,
			"capture": capture,
			"locate":  locate,
			"occupy":  occupy,
			"copydir": copyDir,
		},
	})
}

// refuses REGEXP ARGS... wants dvnode to fail with one matching line, and to change no file.
func refuses(ts *testscript.TestScript, _ bool, args []string) {
	before := snapshot(ts)
	if ts.Exec("dvnode", args[1:]...) == nil {
		ts.Fatalf("the command succeeded")
	}
	message := ts.ReadFile("stderr")
	if !regexp.MustCompile(`\Advnode: .*(?:`+args[0]+`).*\n\z`).MatchString(message) || ts.ReadFile("stdout") != "" {
		ts.Fatalf("want one line that matches %q, and no output", args[0])
	}
	if !maps.Equal(before, snapshot(ts)) {
		ts.Fatalf("files changed")
	}
}

func snapshot(ts *testscript.TestScript) map[string][sha256.Size]byte {
	files := map[string][sha256.Size]byte{}
	ts.Check(filepath.WalkDir(ts.MkAbs("."), func(path string, _ fs.DirEntry, err error) error {
		content, _ := os.ReadFile(path) // A folder counts as empty.
		files[path] = sha256.Sum256(content)
		return err
	}))
	return files
}

// replace FILE REGEXP TEXT edits a file.
func replace(ts *testscript.TestScript, _ bool, args []string) {
	before := ts.ReadFile(args[0])
	after := regexp.MustCompile(args[1]).ReplaceAllLiteralString(before, args[2])
	if after == before {
		ts.Fatalf("nothing changed")
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(after), 0o600))
}

// capture VARIABLE FILE REGEXP sets a variable to the first match's first group.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	match := regexp.MustCompile(args[2]).FindStringSubmatch(ts.ReadFile(args[1]))
	if match == nil {
		ts.Fatalf("no match")
	}
	ts.Setenv(args[0], match[1])
}

// locate VARIABLE GLOB sets a variable to the one path that matches.
func locate(ts *testscript.TestScript, _ bool, args []string) {
	paths, err := filepath.Glob(ts.MkAbs(args[1]))
	if err != nil || len(paths) != 1 {
		ts.Fatalf("found %q, %v", strings.Join(paths, " "), err)
	}
	ts.Setenv(args[0], paths[0])
}

// occupy DIR locks a data directory for the rest of the script, as a running node does.
func occupy(ts *testscript.TestScript, _ bool, args []string) {
	dir, err := os.Open(ts.MkAbs(args[0]))
	ts.Check(err)
	ts.Defer(func() { dir.Close() })
	ts.Check(syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB))
}

// copydir FROM TO copies a folder.
func copyDir(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.CopyFS(ts.MkAbs(args[1]), os.DirFS(ts.MkAbs(args[0]))))
}
