package e2e

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

const (
	module = "github.com/alea-dv/dvnode"
	// longestWait ends a wait for something that takes a few slots.
	longestWait = 3 * time.Minute
)

// binary is the dvnode under test.
var binary string

func TestMain(m *testing.M) {
	if err := prepareAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func prepareAndRun(m *testing.M) error {
	dir, err := os.MkdirTemp("", "dvnode-e2e-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if binary = os.Getenv("DVNODE_E2E_BINARY"); binary == "" {
		if binary, err = build(dir, "cmd/dvnode"); err != nil {
			return err
		}
	}
	// The tests mostly wait, so more of them fit than there are cores. A -parallel flag overrides this.
	if err := flag.Set("test.parallel", "4"); err != nil {
		return err
	}
	m.Run()
	return nil
}

// inParallel begins each test that runs on a real clock.
func inParallel(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it runs on a real clock")
	}
	t.Parallel()
}

func build(dir, pkg string) (string, error) {
	path := filepath.Join(dir, filepath.Base(pkg))
	cmd := exec.Command("go", "build", fmt.Sprintf("-race=%t", raceDetector()), "-o", path, module+"/"+pkg)
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building %s: %w\n%s", pkg, err, output)
	}
	return path, nil
}

func raceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func numberFrom(t *testing.T, variable string, fallback uint64) uint64 {
	t.Helper()
	number, err := strconv.ParseUint(cmp.Or(os.Getenv(variable), fmt.Sprint(fallback)), 10, 64)
	if err != nil {
		t.Fatalf("%s must be a number", variable)
	}
	return number
}

// command keeps the tests' own DVNODE_ variables from the program, and ends it with the tests.
func command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "DVNODE_") })
	cmd.SysProcAttr = diesWithParent()
	return cmd
}

type result struct {
	Stdout, Stderr string
	Code           int
}

// dvnode runs a command to its end.
func dvnode(t testing.TB, args ...string) result {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 4*longestWait)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := command(ctx, binary, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = t.TempDir(), &stdout, &stderr
	err := cmd.Run()
	if _, exited := errors.AsType[*exec.ExitError](err); err != nil && !exited || ctx.Err() != nil {
		t.Fatalf("dvnode %s: %v\n%s", args[0], err, &stderr)
	}
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// succeed runs a command that must succeed.
func succeed(t testing.TB, args ...string) result {
	t.Helper()
	got := dvnode(t, args...)
	if got.Code != 0 {
		t.Fatalf("dvnode %s: exit code %d\n%s", args[0], got.Code, got.Stderr)
	}
	return got
}

// eventually waits for a condition.
func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(longestWait); !holds(); time.Sleep(200 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
