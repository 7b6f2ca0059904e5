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
	"syscall"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/devnet"
)

const (
	module = "github.com/alea-dv/dvnode"
	// patience bounds every wait for something that should take a moment.
	patience = time.Minute
	// longestWait for other packages leaves the tests their time within go test's ten minutes.
	longestWait = 4 * time.Minute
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
	start := time.Now()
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
	if os.Getenv("DVNODE_E2E_SHARED") == "" {
		lock, err := os.OpenFile(filepath.Join(os.TempDir(), fmt.Sprintf("dvnode-e2e-%d.lock", os.Getuid())), os.O_CREATE|os.O_RDWR, 0o600)
		if err != nil {
			return err
		}
		defer lock.Close()
		if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
			return err
		}
		awaitOtherPackages()
	}
	if err := shortenTimeout(time.Since(start)); err != nil {
		return err
	}
	m.Run()
	return nil
}

// shortenTimeout makes t.Deadline true. The go command ends a test binary a minute after its
// timeout, counting from the start of the process, and so counting the wait for other tests too.
func shortenTimeout(spent time.Duration) error {
	const grace = 45 * time.Second
	flag.Parse()
	timeout := flag.Lookup("test.timeout").Value
	limit, err := time.ParseDuration(timeout.String())
	if err != nil || limit == 0 || spent < grace {
		return err
	}
	return timeout.Set(max(limit+grace-spent, grace/3).String())
}

// requireTime skips a test that go test's timeout would cut off, as happens with stretched slots.
// The go command shows no skips without -v, so the test's name also goes to DVNODE_E2E_SKIPPED.
func requireTime(t *testing.T, slowness int) {
	t.Helper()
	const longestTest = 45 * time.Second // of the default ones
	if deadline, limited := t.Deadline(); !limited || time.Until(deadline) >= longestTest*time.Duration(slowness) {
		return
	}
	if path := os.Getenv("DVNODE_E2E_SKIPPED"); path != "" {
		list, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
		check(t, err)
		_, err = fmt.Fprintln(list, t.Name())
		check(t, errors.Join(err, list.Close()))
	}
	t.Skipf("too little time is left for slots %d times as long; run again with -timeout 0", slowness)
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

// awaitOtherPackages waits until the go command that started these tests runs nothing else.
// It can tell only on Linux.
func awaitOtherPackages() {
	parent := strconv.Itoa(os.Getppid())
	if name, _ := os.ReadFile("/proc/" + parent + "/comm"); string(name) != "go\n" {
		return
	}
	start, lastBusy := time.Now(), time.Now()
	for time.Since(lastBusy) < time.Second && time.Since(start) < longestWait {
		if len(childrenOf(parent)) > 1 {
			lastBusy = time.Now()
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// slowness is by how much slots must be stretched for the processor time that is to be had now.
func slowness() int {
	factor := min(4, int(devnet.Pace(4, 32)/time.Second))
	if raceDetector() {
		factor++
	}
	return factor
}

// long skips a test unless DVNODE_LONG is set.
func long(t *testing.T) {
	t.Helper()
	if !isLong() {
		t.Skip("set DVNODE_LONG=1 to run it")
	}
}

func isLong() bool { return os.Getenv("DVNODE_LONG") != "" }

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
	ctx, cancel := context.WithTimeout(t.Context(), 10*patience)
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
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}
