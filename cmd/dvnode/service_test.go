package main

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestSystemdAcceptsTheUnit(t *testing.T) {
	if _, err := exec.LookPath("systemd-analyze"); err != nil {
		t.Skip("systemd-analyze is not installed")
	}
	unit, err := os.ReadFile("../../docs/dvnode.service")
	if err != nil {
		t.Fatal(err)
	}
	// verify wants the program to exist.
	path := filepath.Join(t.TempDir(), "dvnode.service")
	if err := os.WriteFile(path, []byte(strings.Replace(string(unit), "/usr/local/bin/dvnode",
		"/bin/sh", 1)), 0o644); err != nil {
		t.Fatal(err)
	}
	// A setting that systemd does not know is only a warning.
	if out, err := exec.Command("systemd-analyze", "verify",
		path).CombinedOutput(); err != nil || strings.Contains(string(out), "dvnode.service") {
		t.Errorf("systemd-analyze verify: %v\n%s", err, out)
	}
}

func TestANodeOutlivesItsLogsReader(t *testing.T) {
	const address = "0xfee0000000000000000000000000000000000fee"
	dir := filepath.Join(t.TempDir(), "cluster")
	if out, err := exec.Command("dvnode", "create", "cluster",
		"--operators=4", "--validators=1", "--network=hoodi", "--out", dir, "--fee-recipient", address,
		"--withdrawal-address", address,
		"--addresses=127.0.0.1:1,127.0.0.1:2,127.0.0.1:3,127.0.0.1:4").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	node := exec.CommandContext(t.Context(), "dvnode", "run", "--data-dir", filepath.Join(dir, "node0"),
		"--beacon=127.0.0.1:1", "--listen=127.0.0.1:0", "--monitor=127.0.0.1:0")
	log, err := node.StderrPipe()
	if err == nil {
		err = node.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if strings.Contains(lines.Text(), "dvnode started") {
			break
		}
	}
	log.Close()
	_ = node.Process.Signal(syscall.SIGTERM) // It logs that it has stopped.
	if err := node.Wait(); err != nil {
		t.Error(err)
	}
}
