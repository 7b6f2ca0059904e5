package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// output collects what a process prints.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// node is one operator's `dvnode run`, across restarts.
type node struct {
	Dir     string
	Listen  string
	Monitor string
	Beacon  string
	Flags   []string // for this node alone
	Program string   // the binary, unless a test puts another in its place

	run    *run
	log    output
	cmd    *exec.Cmd
	exited chan struct{}
}

// Args is the command line that Start uses. A flag that is given takes the place of the node's own.
func (n *node) Args(flags ...string) []string {
	args, given := []string{"run"}, slices.Concat(n.run.Flags, n.Flags, flags)
	own := [][]string{{"--data-dir", n.Dir}, {"--listen", n.Listen}, {"--monitor", n.Monitor}, {"--beacon", n.Beacon}}
	for _, flag := range own {
		if !slices.Contains(given, flag[0]) {
			args = append(args, flag...)
		}
	}
	return append(args, given...)
}

// Start starts the process, and does not wait for it to be ready.
func (n *node) Start(flags ...string) {
	n.run.Helper()
	if n.Running() {
		n.run.Fatalf("%s runs already", n.Dir)
	}
	cmd, exited := command(n.run.ctx, n.Program, n.Args(flags...)...), make(chan struct{})
	cmd.Env = append(cmd.Env, "DVNODE_DOPPELGANGER=false") // a flag overrides it
	cmd.Stdout, cmd.Stderr = &n.log, &n.log
	fmt.Fprintf(&n.log, "--- started in slot %d\n", n.run.Slot())
	check(n.run, cmd.Start())
	n.cmd, n.exited = cmd, exited
	n.run.processes.Go(func() {
		_ = cmd.Wait()
		fmt.Fprintf(&n.log, "--- ended in slot %d: %s\n", n.run.Slot(), cmd.ProcessState)
		close(exited)
	})
}

// Running reports whether the process has started and not ended.
func (n *node) Running() bool {
	select {
	case <-n.exited:
		return false
	default:
		return n.cmd != nil
	}
}

// Signal sends a signal, such as SIGSTOP, to a process that must be running.
func (n *node) Signal(signal syscall.Signal) {
	n.run.Helper()
	if err := n.cmd.Process.Signal(signal); err != nil {
		n.run.Fatalf("%s ended by itself: %v", n.Dir, err)
	}
}

// Wait returns the exit code, or -1 after a signal that was not handled.
func (n *node) Wait() int {
	n.run.Helper()
	eventually(n.run, n.Dir+" ends", func() bool { return !n.Running() })
	return n.cmd.ProcessState.ExitCode()
}

// Kill is kill -9.
func (n *node) Kill() {
	n.run.Helper()
	n.Signal(syscall.SIGKILL)
	<-n.exited
}

// Stop sends SIGTERM, and requires a clean end.
func (n *node) Stop() {
	n.run.Helper()
	n.Signal(syscall.SIGTERM)
	if code := n.Wait(); code != 0 {
		n.run.Errorf("%s ended with code %d on SIGTERM", n.Dir, code)
	}
}

// Log returns all that the node has printed.
func (n *node) Log() string { return n.log.String() }

// Get reads a path of the monitor. The status is 0 if it does not answer.
func (n *node) Get(path string) (status int, body string) {
	response, err := (&http.Client{Timeout: 10 * time.Second}).Get("http://" + n.Monitor + path)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(text)
}

// AwaitReady waits for /readyz to pass.
func (n *node) AwaitReady() {
	n.run.Helper()
	eventually(n.run, n.Dir+" is ready", func() bool {
		if !n.Running() {
			n.run.Fatalf("%s ended by itself", n.Dir)
		}
		status, _ := n.Get("/readyz")
		return status == http.StatusOK
	})
}

// Metric sums the series of a metric that have all the labels, such as `reason="mac"`.
func (n *node) Metric(name string, labels ...string) (sum float64) {
	_, page := n.Get("/metrics")
	for line := range strings.Lines(page) {
		lacks := func(label string) bool { return !strings.Contains(line, label) }
		if (strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")) &&
			!slices.ContainsFunc(labels, lacks) {
			value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			sum += value
		}
	}
	return sum
}

// Do runs a command on the node's data directory, and returns what it prints.
func (n *node) Do(args ...string) string {
	n.run.Helper()
	return succeed(n.run, append(args, "--data-dir", n.Dir)...).Stdout
}

// AwaitNotReady waits for /readyz to fail with a cause.
func (n *node) AwaitNotReady(cause string) {
	n.run.Helper()
	eventually(n.run, fmt.Sprintf("/readyz of %s says %q", n.Dir, cause), func() bool {
		status, why := n.Get("/readyz")
		return status == http.StatusServiceUnavailable && strings.Contains(why, cause)
	})
}
