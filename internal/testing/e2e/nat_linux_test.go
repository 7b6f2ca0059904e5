package e2e

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

// These addresses exist only inside the test's namespaces, which have no way out.
const relayAddress = "198.51.100.1:9690"

func publicIP(home int) string { return fmt.Sprint("198.51.100.", 10+home) }

// Two routers keep a socket's port, so a hole can be punched between them. The other two
// pick a new port for each destination, which leaves only the relay.
func TestHomesBehindRouters(t *testing.T) {
	inParallel(t)
	const blobs = 6
	keepsPorts := []bool{true, true, false, false}
	trial := `ip link add name br0 type bridge && ip link add name v0 type veth &&
		nft 'table ip t { chain c { type nat hook postrouting priority 0; masquerade; }; }'`
	if out, err := exec.Command("unshare", "--net", "sh", "-c", trial).CombinedOutput(); err != nil {
		t.Skipf("it needs root, iproute2 and nftables: %v: %s", err, out)
	}
	s := setup{Create: []string{"--auth", "bls"}}
	for home := range keepsPorts {
		s.Addresses = append(s.Addresses, publicIP(home)+":9700") // though no router forwards the port
	}
	play(t, s, func(r *run) {
		internet := newNamespace(r)
		// Unless it is given a MAC address, a bridge may change it with each new port, and cut off earlier homes.
		internet.sh(`
			ip link add name net address 02:00:00:00:00:01 type bridge; ip link set net up
			ip address add 198.51.100.1/24 dev net`)
		relay := startRelay(r, internet)
		for i, n := range r.Nodes {
			home := newHome(r, internet, i, keepsPorts[i])
			r.Fault(i, chain.Faults{Blobs: blobs})
			bridge(r, strings.TrimPrefix(r.URLs[i], "http://"), home, nil)
			bridge(r, n.Monitor, nil, home)
			n.Listen = ":9700"
			home.do(func() { n.Start("--relay", relay) })
		}
		for _, n := range r.Nodes {
			n.AwaitReady()
		}
		// Every quorum has a relayed link, and a block's blobs are six times what a default relay would carry.
		for last := r.Slot() + numberFrom(t, "DVNODE_SLOTS", 3); r.Slot() < last; {
			if report := r.AwaitDuties("behind the routers"); report.Blobs < blobs*report.Block.Done {
				r.Errorf("%d blocks had %d blobs", report.Block.Done, report.Blobs)
			}
		}
		for i, n := range r.Nodes {
			for j := range r.Nodes {
				route := map[bool]string{true: "quic", false: "relayed"}[keepsPorts[i] && keepsPorts[j]]
				eventually(r, fmt.Sprintf("the route from %d to %d is %s", i, j, route), func() bool {
					return i == j ||
						n.Metric("dvnode_operator_info", fmt.Sprintf(`operator="%d"`, j), fmt.Sprintf("route=%q",
							route)) == 1
				})
			}
		}
	})
}

// startRelay returns what the relay prints, having seen it print the same after a restart.
func startRelay(r *run, internet *namespace) (printed string) {
	dir := filepath.Join(r.TempDir(), "relay")
	for _, again := range []bool{false, true} {
		cmd := command(r.ctx, binary, "relay", "--data-dir", dir,
			"--cluster", filepath.Join(r.Nodes[0].Dir, "cluster.json"), "--announce", relayAddress)
		cmd.Stderr = &r.chainLog
		stdout, err := cmd.StdoutPipe()
		check(r, err)
		internet.do(func() { check(r, cmd.Start()) })
		line, err := bufio.NewReader(stdout).ReadString('\n')
		check(r, err)
		if !again {
			printed = line
			check(r, cmd.Process.Signal(syscall.SIGTERM))
			check(r, cmd.Wait())
			continue
		}
		r.processes.Go(func() { _ = cmd.Wait() })
		if line != printed {
			r.Fatalf("the relay was %s and is now %s", printed, line)
		}
	}
	return printed
}

// newHome returns a network behind a router of its own, which lets in nothing unasked.
func newHome(r *run, internet *namespace, number int, keepsPorts bool) *namespace {
	router, home := newNamespace(r), newNamespace(r)
	internet.sh(fmt.Sprintf("ip link add name home%d type veth peer name wan netns %d; "+
		"ip link set home%[1]d master net up",
		number, router.thread))
	router.sh(fmt.Sprintf(`
		ip address add %s/24 dev wan; ip link set wan up
		ip link add name lan type veth peer name eth0 netns %d; ip address add 192.168.1.1/24 dev lan; ip link set lan up
		echo 1 >/proc/sys/net/ipv4/ip_forward
		nft 'table ip router {
			chain translate { type nat hook postrouting priority srcnat; oifname wan masquerade %s; }
			chain inbound { type filter hook input priority filter; iifname wan drop; }
			chain through { type filter hook forward priority filter; iifname wan ct state != { established, related } drop; }
		}'`, publicIP(number), home.thread, map[bool]string{false: "fully-random"}[keepsPorts]))
	home.sh("ip address add 192.168.1.2/24 dev eth0; ip link set eth0 up; ip route add default via 192.168.1.1")
	return home
}

// A namespace is a thread with a network of its own, which goes when the run ends, however
// it ends. The sockets and processes that the thread makes are in that network.
type namespace struct {
	run    *run
	thread int
	work   chan func()
	gone   chan struct{}
}

func newNamespace(r *run) *namespace {
	ns := &namespace{run: r, work: make(chan func()), gone: make(chan struct{})}
	ready, ctx := make(chan error), r.ctx
	go func() {
		defer close(ns.gone)
		runtime.LockOSThread()
		outside, err := os.Open("/proc/thread-self/ns/net")
		if err == nil {
			defer outside.Close()
			// The thread must not end, which would kill every process that another test has started from it.
			defer func() {
				if unix.Setns(int(outside.Fd()), unix.CLONE_NEWNET) == nil {
					runtime.UnlockOSThread()
				}
			}()
			err = syscall.Unshare(syscall.CLONE_NEWNET)
		}
		ns.thread = syscall.Gettid()
		for ready <- err; err == nil; {
			select {
			case f := <-ns.work:
				f()
			case <-ctx.Done():
				return
			}
		}
	}()
	check(r, <-ready)
	ns.sh("ip link set lo up")
	return ns
}

// do calls f in the namespace, or outside all of them if that is nil. It ends the
// calling goroutine if the namespace has gone, as it does when f fails the run.
func (ns *namespace) do(f func()) {
	if ns == nil {
		f()
		return
	}
	done := make(chan struct{})
	select {
	case ns.work <- func() { f(); close(done) }:
	case <-ns.gone:
	}
	select {
	case <-done:
	case <-ns.gone:
		runtime.Goexit()
	}
}

func (ns *namespace) sh(script string) {
	ns.do(func() {
		if out, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
			ns.run.Fatalf("%s: %v\n%s", script, err, out)
		}
	})
}

// bridge makes a loopback port of one namespace lead to the same port of another.
func bridge(r *run, address string, from, to *namespace) {
	var listener net.Listener
	var err error
	from.do(func() { listener, err = net.Listen("tcp", address) })
	check(r, err)
	context.AfterFunc(r.ctx, func() { _ = listener.Close() })
	forward := func(near net.Conn) {
		defer near.Close()
		var far net.Conn
		if to.do(func() { far, _ = net.Dial("tcp", address) }); far == nil {
			return
		}
		go func() {
			_, _ = io.Copy(far, near)
			_ = far.Close()
		}()
		_, _ = io.Copy(near, far)
	}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go forward(near)
		}
	}()
}
