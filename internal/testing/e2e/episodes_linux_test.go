package e2e

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

// noticeTime is what operators get to notice that a link has died without a word, and to dial again.
const noticeTime = 6 * time.Second

// floodReach is for how many slots an operator stays Byzantine by what it has sent ahead of time.
const floodReach = 8

// A blow is a fault of one operator. It returns what heals it.
type blow func(s *storm, operator int) (heal func())

type episode struct {
	name string
	play func(*storm)
}

// episodes is every fault. Those of up to f operators must cost no duty.
func episodes() []episode {
	return []episode{
		{"kill", minority((*storm).kill)},
		{"freeze", minority((*storm).freeze)},
		{"isolate", minority((*storm).isolate)},
		{"lose packets", minority((*storm).losePackets)},
		{"skew clocks", minority((*storm).skewClock)},
		{"fill disks", minority((*storm).fillDisk)},
		{"break beacon nodes", minority((*storm).breakBeacon)},
		{"lie", (*storm).lie},
		{"equivocate", minority(betray("equivocate"))},
		{"forge shares", minority(betray("forge"))},
		{"flood", minority(betray("flood"))},
		{"mix", minority((*storm).kill, (*storm).freeze, (*storm).isolate, (*storm).breakBeacon, betray("equivocate"))},
		{"cut a link one way", (*storm).cutOneWay},
		{"hand over", (*storm).handOver},
		{"kill all", (*storm).killAll},
		{"kill too many", tooMany((*storm).kill)},
		{"freeze too many", tooMany((*storm).freeze)},
		{"fill too many disks", tooMany((*storm).fillDisk)},
		{"partition", (*storm).partition},
		{"strand all links", (*storm).strandAll},
	}
}

func minority(blows ...blow) func(*storm) {
	return func(s *storm) {
		var heals []func()
		for _, operator := range s.pick(s.tolerated()) {
			s.mayLoseBlobs()
			heals = append(heals, blows[s.random.IntN(len(blows))](s, operator))
			s.pause(0, 0.5)
		}
		s.pause(2, 5)
		for _, heal := range heals {
			heal()
		}
	}
}

// tooMany strikes f+1 operators, so that nothing can be signed.
func tooMany(b blow) func(*storm) {
	return func(s *storm) {
		began := s.Slot()
		var heals []func()
		for _, operator := range s.pick(s.tolerated() + 1) {
			heals = append(heals, b(s, operator))
		}
		silent := s.Slot() + 2
		s.Until(float64(silent) + 1)
		s.NothingSignedYet(silent, silent)
		s.pause(0, 2)
		for _, heal := range heals {
			heal()
		}
		s.quorumReturns(began)
	}
}

func (s *storm) kill(operator int) func() {
	s.Nodes[operator].Kill()
	return func() { s.Nodes[operator].Start() }
}

func (s *storm) freeze(operator int) func() {
	s.Nodes[operator].Signal(syscall.SIGSTOP)
	return func() { s.Nodes[operator].Signal(syscall.SIGCONT) }
}

func (s *storm) eachWireOf(operator int, change func(*wire)) {
	for other := range s.Nodes {
		change(&s.wires[operator][other])
		change(&s.wires[other][operator])
	}
}

func (s *storm) isolate(operator int) func() {
	s.eachWireOf(operator, func(w *wire) { w.cut.Store(true) })
	return func() { s.eachWireOf(operator, func(w *wire) { w.cut.Store(false) }) }
}

func (s *storm) losePackets(operator int) func() {
	s.eachWireOf(operator, func(w *wire) { w.lossy.Store(true) })
	return func() { s.eachWireOf(operator, func(w *wire) { w.lossy.Store(false) }) }
}

// skewClock restarts an operator on another genesis time, which to its duties is a wrong clock.
func (s *storm) skewClock(operator int) func() {
	shift := []int64{-3, -2, -1, 1, 2, 3}[s.random.IntN(6)]
	s.note("operator %d runs %d s behind", operator, shift)
	restartWith := func(faults chain.Faults) {
		s.Nodes[operator].Kill()
		s.setBeacon(operator, faults)
		s.Nodes[operator].Start()
	}
	restartWith(chain.Faults{GenesisShift: shift})
	return func() {
		restartWith(chain.Faults{})
		// It keeps quiet in the slots in which it has spoken ahead of time.
		time.Sleep(time.Duration(-shift) * time.Second)
	}
}

// fillDisk makes every write to a file fail. A disk that is merely full would let the
// database go on in the pages that it has.
func (s *storm) fillDisk(operator int) func() {
	n := s.Nodes[operator]
	var limit unix.Rlimit
	check(s, unix.Prlimit(n.cmd.Process.Pid, unix.RLIMIT_FSIZE, nil, &limit))
	check(s, unix.Prlimit(n.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Max: limit.Max}, nil))
	return func() {
		if _, why := n.Get("/readyz"); !strings.Contains(why, "slashing database") {
			s.Errorf("operator %d cannot write, and says %q", operator, why)
		}
		check(s, unix.Prlimit(n.cmd.Process.Pid, unix.RLIMIT_FSIZE, &limit, nil))
	}
}

func (s *storm) breakBeacon(operator int) func() {
	faults := append(sharedFaults(s.run),
		namedFaults{"stale parent", chain.Faults{StaleParent: true}}, namedFaults{"far target", chain.Faults{FarTarget: true}},
		namedFaults{"optimistic", chain.Faults{Optimistic: true}}, namedFaults{"no execution client", chain.Faults{ExecutionOffline: true}},
		namedFaults{"no events", chain.Faults{NoEvents: true}})
	fault := faults[s.random.IntN(len(faults))]
	s.note("operator %d's beacon node: %s", operator, fault.name)
	s.setBeacon(operator, fault.Faults)
	return func() { s.setBeacon(operator, chain.Faults{}) }
}

// lie has f operators propose made-up heads and forged aggregates, while no two correct ones have
// seen the same votes. It lasts until a liar has most likely been the first leader.
func (s *storm) lie() {
	liars, missing := s.pick(s.tolerated()), 0
	for operator := range s.Nodes {
		if slices.Contains(liars, operator) {
			s.setBeacon(operator, chain.Faults{Lies: true, FewerVotes: s.random.IntN(4)})
		} else {
			s.setBeacon(operator, chain.Faults{FewerVotes: missing})
			missing++
		}
	}
	s.pause(4, 6)
	for operator := range s.Nodes {
		s.setBeacon(operator, chain.Faults{})
	}
}

// betray puts a Byzantine program in an operator's place. To equivocate, it runs as twins, of
// which one has a beacon node with another view.
func betray(behaviour string) blow {
	return func(s *storm, operator int) func() {
		n, witness := s.Nodes[operator], s.Nodes[s.bystander]
		label := fmt.Sprintf("operator=%q", strconv.Itoa(operator))
		named, began := witness.Metric("dvnode_operator_bad_shares_total", label), s.Slot()
		n.Kill()
		if n.Program = s.byzantine; behaviour == "equivocate" {
			n.Beacons = append(n.Beacons, s.URLs[operator+s.Operators])
		}
		n.Start("--behave", behaviour)
		return func() {
			switch behaviour {
			case "forge":
				eventually(s, "the forger is named", func() bool { return witness.Metric("dvnode_operator_bad_shares_total", label) > named })
			case "flood":
				eventually(s, "the flood is counted", func() bool { return witness.Metric("dvnode_operator_refused_total", label) > 0 })
				if resident := witness.Metric("process_resident_memory_bytes"); resident == 0 || resident > floodedMemory && !raceDetector() {
					s.Errorf("a flooded node holds %.0f MB", resident/1e6)
				}
			}
			n.Kill()
			n.Program, n.Beacons = binary, n.Beacons[:1]
			n.Start()
			for slot := began; slot <= s.Slot(); slot++ {
				s.blobsAtRisk[slot] = true
			}
			if behaviour == "flood" {
				s.faultyUntil = s.Slot() + floodReach
			}
		}
	}
}

// cutOneWay leaves a bare quorum, of which two are connected only through a third.
func (s *storm) cutOneWay() {
	picked := s.pick(s.tolerated() + 2)
	w := &s.wires[picked[0]][picked[1]]
	s.mayLoseBlobs()
	w.cut.Store(true)
	time.Sleep(noticeTime / 2)
	s.mayLoseBlobs()
	var heals []func()
	for _, operator := range picked[2:] {
		heals = append(heals, s.kill(operator))
	}
	s.pause(3, 6)
	w.cut.Store(false)
	for _, heal := range heals {
		heal()
	}
}

// handOver is a rolling restart: the next operators go the moment that the last are ready.
func (s *storm) handOver() {
	f := s.tolerated()
	for group := range slices.Chunk(s.pick(3*f), f) {
		s.mayLoseBlobs()
		for _, operator := range group {
			s.Nodes[operator].Kill()
		}
		s.pause(0, 3)
		for _, operator := range group {
			s.Nodes[operator].Start()
		}
		for _, operator := range group {
			s.Nodes[operator].AwaitReady()
		}
		s.note("operators %v are ready", group)
	}
}

// killAll strikes soon after a slot's start, when shares and votes are under way.
func (s *storm) killAll() {
	began := s.Slot() + 1
	s.Until(float64(began) + s.random.Float64()/8)
	for _, n := range s.Nodes {
		n.Signal(syscall.SIGKILL)
	}
	for _, n := range s.Nodes {
		n.Wait()
	}
	// Back within the slot, and with other views, the operators have the chance to sign twice.
	if s.random.IntN(3) == 0 {
		s.pause(0, 2)
	}
	for operator, n := range s.Nodes {
		s.setBeacon(operator, chain.Faults{StaleHead: s.Slot() == began})
		n.Start()
	}
	s.quorumReturns(began)
	s.Until(float64(began) + 0.95)
	for operator := range s.Nodes {
		s.setBeacon(operator, chain.Faults{})
	}
}

// partition splits the cluster into halves, neither of which is a quorum.
func (s *storm) partition() {
	began, order := s.Slot(), s.pick(s.Operators)
	cut := func(on bool) {
		for _, a := range order[:len(order)/2] {
			for _, b := range order[len(order)/2:] {
				s.wires[a][b].cut.Store(on)
				s.wires[b][a].cut.Store(on)
			}
		}
	}
	cut(true)
	s.pause(1, 8)
	cut(false)
	s.quorumReturns(began)
}

// strandAll leaves every connection half open, while new ones work.
func (s *storm) strandAll() {
	began := s.Slot()
	for operator := range s.Nodes {
		s.eachWireOf(operator, func(w *wire) { w.generation.Add(1) })
	}
	time.Sleep(noticeTime)
	s.quorumReturns(began)
}
