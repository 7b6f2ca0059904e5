// Package clustertest runs a whole cluster in one process, on virtual time. The nodes, their keys, their
// data directories and their slashing protection are real. They do their duties on the built-in chain, at
// 12 s a slot, and reach it and one another through memory.
//
//	clustertest.Run(t, clustertest.Setup{}, func(c *clustertest.Cluster) {
//		c.Until(2.5)
//		c.Operators[3].Kill()
//		c.Beacon(0).Set(chain.Faults{StaleHead: true})
//		c.NothingMissed(1, 5)
//		c.Says(c.Operators[0].Log(), "operator 3 (node3) is unreachable")
//	})
//
// Anything slashable fails any test, and so does a goroutine that outlives its node.
//
// Time moves only while every goroutine waits on a channel, a timer, a [sync.Cond] or a [sync.WaitGroup].
// Work takes none. A goroutine that waits for a mutex whose holder waits for time hangs the test, and
// go test's timeout then shows which it is.
package clustertest

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/testing/memnet"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/node"
)

const (
	// SlotTime is mainnet's, and that of every scenario that names no other Setup.Network.
	SlotTime = 12 * time.Second
	// FeeRecipient is the one in the cluster file.
	FeeRecipient = "0xfee0000000000000000000000000000000000fee"

	// headStart is how long before the first slot the scenario begins.
	headStart = 6 * time.Second
	// beaconLatency keeps time moving under a client that asks again at once.
	beaconLatency = 2 * time.Millisecond
	// waitLimit is how long Eventually waits, and pollTime how often it looks.
	waitLimit, pollTime = 40 * SlotTime, 250 * time.Millisecond
	logTail             = 25
)

// Setup describes a cluster and its chain. The zero value is four operators with 32 of a chain's 64
// validators, on the mainnet preset. Most slots then have an attestation, and half of them a block.
type Setup struct {
	// Seed draws the keys, the duties and the network's delays.
	Seed       uint64
	Operators  int
	Validators int
	// House is the number of the chain's other validators, which come first in its order. The fewer
	// they are, the more of the blocks are the cluster's.
	House int
	// SyncSeats is how many seats of the sync committee the cluster holds, two for each validator.
	// Each costs work in every slot, and contributes in one of eight.
	SyncSeats int
	// Preset may be chain.Minimal, whose epochs of 8 slots make a scenario of many epochs cheaper.
	Preset chain.Preset
	// Network, if set, is one that dvnode knows by name. The chain takes its root and its slot time.
	Network string
	// FirstSlot is the slot that begins soon after the scenario does.
	FirstSlot uint64
	// GloasEpoch is 0 for never.
	GloasEpoch uint64
	// Beacons is the number of beacon nodes that each operator has.
	Beacons int
	// Mode is that of consensus: "fast" or "paper".
	Mode string
	// Link is how all links are at first. By default a message takes 20 to 30 ms.
	Link Link

	// Chain and Node, if set, have the last word on the chain's and each node's configuration.
	Chain func(*chain.Config)
	Node  func(operator int, config *node.Config)
	// Create, if set, fills in Operators and Validators before there is a chain, in place of dealing keys.
	Create func(*Cluster)
	// Manual leaves it to the scenario to start the nodes.
	Manual bool
}

func (s Setup) withDefaults() Setup {
	s.Operators, s.Beacons = cmp.Or(s.Operators, 4), cmp.Or(s.Beacons, 1)
	s.Validators, s.House = cmp.Or(s.Validators, 32), cmp.Or(s.House, 32)
	s.Preset, s.Mode = cmp.Or(s.Preset, chain.Mainnet), cmp.Or(s.Mode, "fast")
	s.Link = cmp.Or(s.Link, Link{Delay: 20 * time.Millisecond, Jitter: 10 * time.Millisecond})
	return s
}

// Cluster is a running scenario. Use it in place of the test's t.
type Cluster struct {
	*testing.T
	Setup     Setup
	Operators []*Operator
	// Validators are in the cluster file's order. On the chain, validator i has the index Setup.House+i.
	Validators []chain.Validator
	Chain      *chain.Chain
	Network    *Network
	// Sockets is the scenario's own place in the net, for clients and servers that it brings.
	Sockets *memnet.Process

	ctx   context.Context
	net   memnet.Net
	dir   string
	all   []*Operator // with those that the scenario added
	first time.Time   // the start of slot 0
	slot  time.Duration
}

// Run starts a chain and a cluster, and calls the scenario six seconds before Setup.FirstSlot.
func Run(t *testing.T, setup Setup, scenario func(*Cluster)) {
	t.Helper()
	dir := memoryDir(t)
	synctest.Test(t, func(t *testing.T) {
		c := &Cluster{T: t, Setup: setup.withDefaults(), ctx: t.Context(), dir: dir, slot: SlotTime}
		c.Network, c.Sockets = newNetwork(c.Setup.Seed, c.Setup.Link), c.net.NewProcess()
		if c.Setup.Create != nil {
			c.Setup.Create(c)
			time.Sleep(time.Until(time.Now().Add(time.Second).Truncate(time.Second))) // for genesis
		} else {
			c.Validators = validatorKeys(c.Setup)
			c.Operators = c.Deal()
		}
		c.startChain()
		defer c.finish()
		if !c.Setup.Manual {
			for _, o := range c.Operators {
				o.Start()
			}
		}
		scenario(c)
	})
}

// memoryDir returns a folder in which flushing costs nothing, where the system has one.
func memoryDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "dvnode-test-") //nolint:usetesting // t.TempDir is on disk.
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// Addresses are on loopback and have ports that nothing uses, in case something dials past its seam.
func beaconAddress(number int) string { return fmt.Sprintf("127.77.0.%d:1", number+1) }

func (c *Cluster) network() cluster.Network {
	network, err := cluster.ParseNetwork(cmp.Or(c.Setup.Network, c.Setup.Preset.Network()))
	c.Check(err)
	return network
}

func (c *Cluster) startChain() {
	s := c.Setup
	clock, _ := c.network().Chain()
	c.slot = clock.SlotDuration
	c.first = time.Now().Add(headStart - time.Duration(s.FirstSlot)*c.slot)
	config := chain.Config{
		Preset: s.Preset, SlotTime: c.slot, Genesis: c.first, Endpoints: s.Operators * s.Beacons, Seed: s.Seed,
		Validators: append([]chain.Validator{}, c.Validators...), House: s.House, SyncSeats: &s.SyncSeats,
		GloasEpoch: phase0.Epoch(s.GloasEpoch), ValidatorsRoot: clock.GenesisValidatorsRoot,
		Listen: func(endpoint int) (net.Listener, error) {
			return c.Sockets.Listen(c.ctx, "tcp", beaconAddress(endpoint))
		},
	}
	if s.Chain != nil {
		s.Chain(&config)
	}
	var err error
	c.Chain, err = chain.Start(config)
	c.Check(err)
	for _, endpoint := range c.Chain.Endpoints() {
		endpoint.Wrap(func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(beaconLatency)
				next.ServeHTTP(w, r)
			})
		})
	}
}

func (c *Cluster) finish() {
	for _, o := range c.all {
		o.finish()
	}
	if report := c.Peek(0, 0); report.Slashable > 0 || report.Errors > 0 {
		c.Errorf("%d slashable, and %d faults in the chain itself: %q",
			report.Slashable, report.Errors, report.SlashableDetails)
	}
	c.Chain.Close()
	c.Sockets.Kill()
	time.Sleep(time.Hour) // Slow handlers end, so that only a real leak is left to fail the test.
	if c.Failed() {
		c.showLogs()
	}
}

// showLogs prints the end of each log, and writes the whole to a folder that outlives the test.
func (c *Cluster) showLogs() {
	dir, err := os.MkdirTemp("", "dvnode-logs-") // It must outlive the test.
	c.Check(err)
	for i, o := range c.all {
		c.Check(os.WriteFile(filepath.Join(dir, fmt.Sprintf("node%d.log", i)), []byte(o.Log()), 0o600))
		lines := strings.Split(o.Log(), "\n")
		c.Logf("node%d:\n%s", i, strings.Join(lines[max(0, len(lines)-logTail):], "\n"))
	}
	c.Logf("the seed is %d, and the whole logs are in %s", c.Setup.Seed, dir)
}

// Now is the time in slots: 11.5 is the middle of slot 11.
func (c *Cluster) Now() float64 { return float64(time.Since(c.first)) / float64(c.slot) }

// Slot is the current slot, and 0 before genesis.
func (c *Cluster) Slot() uint64 { return uint64(max(0, time.Since(c.first)/c.slot)) }

// Until lets the cluster run until a time in slots, and all that happens at that moment finish.
func (c *Cluster) Until(slot float64) {
	c.Sleep(time.Until(c.first.Add(time.Duration(slot * float64(c.slot)).Round(time.Millisecond))))
}

// Play lets the cluster run for a number of slots.
func (c *Cluster) Play(slots float64) { c.Until(c.Now() + slots) }

// Sleep lets the cluster run for a time. Only the scenario's own goroutine may call it.
func (c *Cluster) Sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// Eventually lets the cluster run until a condition holds, for at most 40 slots.
func (c *Cluster) Eventually(what string, holds func() bool) {
	c.Helper()
	for deadline := time.Now().Add(waitLimit); !holds(); c.Sleep(pollTime) {
		if time.Now().After(deadline) {
			c.Fatalf("waited in vain, up to slot %d, until %s", c.Slot(), what)
		}
	}
}

// Check ends the test on an error.
func (c *Cluster) Check(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

// Says requires that a text holds another.
func (c *Cluster) Says(text, want string) {
	c.Helper()
	if !strings.Contains(text, want) {
		c.Errorf("in slot %d, want %q in:\n%s", c.Slot(), want, text)
	}
}

// Beacon is one beacon node: an endpoint of the chain.
type Beacon struct {
	*chain.Endpoint
	cluster *Cluster
}

// Beacon returns a beacon node. Operator i has number i, and then i+Setup.Operators and so on.
func (c *Cluster) Beacon(number int) Beacon { return Beacon{c.Chain.Endpoints()[number], c} }

// Set replaces the beacon node's faults.
func (b Beacon) Set(faults chain.Faults) {
	b.cluster.Helper()
	b.cluster.Check(b.SetFaults(faults))
}

// SetBeacons replaces the faults of every beacon node.
func (c *Cluster) SetBeacons(faults chain.Faults) {
	c.Helper()
	for number := range c.Chain.Endpoints() {
		c.Beacon(number).Set(faults)
	}
}
