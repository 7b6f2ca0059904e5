package realclients

import (
	"bytes"
	"cmp"
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/loopback"
)

// startLimit bounds every wait for a program to start or stop.
const startLimit = 2 * time.Minute

// workspace is the folder that holds a run's files and logs, and the programs that it may start.
type workspace struct {
	*testing.T
	dir     string
	clients string
	dvnode  string
}

func newWorkspace(t *testing.T, clients string, programs ...string) *workspace {
	clients, err := filepath.Abs(clients)
	check(t, err)
	w := &workspace{T: t, dir: t.TempDir(), clients: clients, dvnode: os.Getenv("DVNODE_E2E_BINARY")}
	for _, name := range programs {
		if _, err := exec.LookPath(w.client(name)); err != nil {
			t.Fatalf("DVNODE_REAL_CLIENTS must hold the programs %s: %v", strings.Join(programs, ", "), err)
		}
	}
	if keep := os.Getenv("DVNODE_REAL_KEEP"); keep != "" {
		w.dir, err = filepath.Abs(filepath.Join(keep, time.Now().Format("20060102-150405")))
		check(t, cmp.Or(err, os.MkdirAll(w.dir, 0o700)))
		t.Logf("logs and data stay in %s", w.dir)
	}
	if w.dvnode == "" {
		w.dvnode = w.path("dvnode")
		build := exec.CommandContext(t.Context(), "go", "build", "-o", w.dvnode, "github.com/alea-dv/dvnode/cmd/dvnode")
		if output, err := build.CombinedOutput(); err != nil {
			t.Fatalf("building dvnode: %v\n%s", err, output)
		}
	}
	w.dvnode, err = filepath.Abs(w.dvnode)
	check(t, err)
	return w
}

func (w *workspace) client(name string) string { return filepath.Join(w.clients, name) }

func (w *workspace) path(name string) string { return filepath.Join(w.dir, name) }

func (w *workspace) read(name string) []byte {
	w.Helper()
	content, err := os.ReadFile(w.path(name))
	check(w.T, err)
	return content
}

func (w *workspace) write(name string, content []byte) string {
	w.Helper()
	check(w.T, os.WriteFile(w.path(name), content, 0o600))
	return w.path(name)
}

// port reserves a loopback port until the test ends.
func (w *workspace) port() string {
	address, reservation, err := loopback.Reserve()
	check(w.T, err)
	w.Cleanup(func() { _ = reservation.Close() })
	_, port, err := net.SplitHostPort(address)
	check(w.T, err)
	return port
}

// command passes on none of the user's environment and has its own home folder, so that no setting, key or database
// of a node that the user really runs is read or touched.
func (w *workspace) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env = w.dir, []string{"HOME=" + w.dir, "PATH=" + os.Getenv("PATH")}
	cmd.SysProcAttr = diesWithParent()
	return cmd
}

// run runs a command that must succeed, and returns its standard output.
func (w *workspace) run(program string, args ...string) []byte {
	w.Helper()
	ctx, cancel := context.WithTimeout(w.Context(), startLimit)
	defer cancel()
	var stderr bytes.Buffer
	cmd := w.command(ctx, program, args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		w.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return stdout
}

// process is a program that runs until it is stopped, and can be started again.
type process struct {
	w       *workspace
	name    string
	program string
	args    []string

	cmd    *exec.Cmd // nil while it is meant to be stopped
	exited chan struct{}
}

// launch starts a program whose output goes to NAME.log, and ends it with the test.
func (w *workspace) launch(name, program string, args ...string) *process {
	p := &process{w: w, name: name, program: program, args: args}
	p.start()
	w.Cleanup(func() {
		<-p.exited
		if w.Failed() {
			lines := slices.Collect(strings.Lines(string(w.read(name + ".log"))))
			w.Logf("the end of %s.log:\n%s", name, strings.Join(lines[max(0, len(lines)-10):], ""))
		}
	})
	return p
}

func (p *process) start() {
	log, err := os.OpenFile(p.w.path(p.name+".log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	check(p.w.T, err)
	defer log.Close()
	cmd, exited := p.w.command(p.w.Context(), p.program, p.args...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = log, log
	check(p.w.T, cmd.Start())
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
}

func (p *process) stop(signal syscall.Signal) {
	check(p.w.T, p.cmd.Process.Signal(signal))
	select {
	case <-p.exited:
		p.cmd = nil
	case <-time.After(startLimit):
		p.w.Fatalf("%s has not ended %s after the signal %q", p.name, startLimit, signal)
	}
}

// requireAlive ends the test if the program has ended without being told to.
func (p *process) requireAlive() {
	select {
	case <-p.exited:
		if p.cmd != nil {
			p.w.Fatalf("%s ended by itself: %s", p.name, p.cmd.ProcessState)
		}
	default:
	}
}

// await waits until the program has done what ready looks for.
func (p *process) await(ready func() error) {
	p.w.Helper()
	deadline := time.Now().Add(startLimit)
	for err := ready(); err != nil; err = ready() {
		if p.requireAlive(); time.Now().After(deadline) {
			p.w.Fatalf("%s is not ready after %s: %v", p.name, startLimit, err)
		}
		time.Sleep(200 * time.Millisecond)
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
