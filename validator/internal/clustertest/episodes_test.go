package clustertest_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

// noticeTime is what operators get to notice that a link has died without a word, and to dial again.
const noticeTime = 6 * time.Second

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
		{"equivocate", minority((*storm).equivocate)},
		{"forge", minority((*storm).forge)},
		{"flood", minority((*storm).flood)},
		{"mix", minority((*storm).kill, (*storm).freeze, (*storm).isolate, (*storm).breakBeacon, (*storm).equivocate)},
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
			s.untilBusy()
			s.mayLoseBlobs()
			s.note("operator %d fails", operator)
			heals = append(heals, blows[s.random.IntN(len(blows))](s, operator))
		}
		s.pause(2, 4)
		for _, heal := range heals {
			heal()
		}
	}
}

// tooMany strikes f+1 operators, so that nothing can be signed.
func tooMany(b blow) func(*storm) {
	return func(s *storm) {
		s.untilBusy()
		began := s.Slot()
		var heals []func()
		for _, operator := range s.pick(s.tolerated() + 1) {
			heals = append(heals, b(s, operator))
		}
		s.NothingSigned(began+1, s.NextAttestation(began+1))
		s.pause(0, 1)
		for _, heal := range heals {
			heal()
		}
		s.quorumReturns(began)
	}
}

func (s *storm) kill(operator int) func() {
	s.Operators[operator].Kill()
	return s.Operators[operator].Start
}

func (s *storm) freeze(operator int) func()  { return s.Operators[operator].Freeze() }
func (s *storm) isolate(operator int) func() { return s.Operators[operator].Isolate() }

func (s *storm) losePackets(operator int) func() {
	lose := func(part float64) {
		s.Network.Between(s.Operators[operator:operator+1], s.Operators, func(l *clustertest.Link) { l.Loss = part })
	}
	lose(0.1)
	return func() { lose(0) }
}

// skewClock restarts an operator on another genesis time, which to its duties is a wrong clock.
func (s *storm) skewClock(operator int) func() {
	shift := []int64{-30, -12, -3, -1, 1, 3, 12, 30}[s.random.IntN(8)]
	s.note("operator %d runs %d s behind", operator, shift)
	restartWith := func(faults chain.Faults) {
		s.mayLoseBlobs()
		s.Operators[operator].Kill()
		s.setBeacon(operator, faults)
		s.Operators[operator].Start()
	}
	restartWith(chain.Faults{GenesisShift: shift})
	return func() {
		restartWith(chain.Faults{})
		// It keeps quiet in the slots in which it has spoken ahead of time.
		s.Sleep(time.Duration(-shift) * time.Second)
	}
}

func (s *storm) fillDisk(operator int) func() {
	mend := s.Operators[operator].FillDisk()
	return func() {
		s.Says(s.Operators[operator].NotReady(), "slashing database")
		mend()
	}
}

func (s *storm) breakBeacon(operator int) func() {
	fault := beaconFaults()[s.random.IntN(len(beaconFaults()))]
	s.note("operator %d's beacon node: %s", operator, fault.name)
	s.setBeacon(operator, fault.Faults)
	return func() { s.setBeacon(operator, chain.Faults{}) }
}

// lie has f operators propose made-up heads and forged aggregates, while no two correct ones have seen the
// same votes. It lasts until a liar has most likely been the first leader.
func (s *storm) lie() {
	liars, missing := s.pick(s.tolerated()), 0
	for operator := range s.Operators {
		if slices.Contains(liars, operator) {
			s.setBeacon(operator, chain.Faults{Lies: true, FewerVotes: s.random.IntN(4)})
		} else {
			s.setBeacon(operator, chain.Faults{FewerVotes: missing})
			missing++
		}
	}
	s.pause(4, 6)
	for operator := range s.Operators {
		s.setBeacon(operator, chain.Faults{})
	}
}

func (s *storm) betray(operator int, betrayal clustertest.Betrayal) func() {
	o, began := s.Operators[operator], s.Slot()
	o.Kill()
	end := o.Betray(betrayal)
	return func() {
		end()
		o.Start()
		for slot := began; slot <= s.Slot(); slot++ {
			s.blobsAtRisk[slot] = true
		}
	}
}

// equivocate runs an operator as twins, of which one has a beacon node with another view.
func (s *storm) equivocate(operator int) func() {
	views := []string{s.Beacon(operator).URL, s.Beacon(operator + len(s.Operators)).URL}
	return s.betray(operator, clustertest.Betrayal{Beacons: views})
}

// untilBlamed returns what waits until a bystander's metric for an operator has risen.
func (s *storm) untilBlamed(metric string, operator int) func() {
	witness, label := s.bystander, fmt.Sprintf(`operator="%d"`, operator)
	before := witness.Metric(metric, label)
	return func() {
		for deadline := s.Slot() + 64; witness.Metric(metric, label) == before; s.Play(1) {
			if s.Slot() > deadline {
				s.Fatalf("%s never counted %s for operator %d", witness, metric, operator)
			}
		}
	}
}

func (s *storm) forge(operator int) func() {
	blamed := s.untilBlamed("dvnode_operator_bad_shares_total", operator)
	// Only the first partial signatures to arrive are looked at, so the forger's must be among them.
	quickly := func(factor time.Duration) {
		for _, other := range s.Operators {
			s.Network.Change(s.Operators[operator], other, func(l *clustertest.Link) {
				l.Delay = s.Setup.Link.Delay * factor
			})
		}
	}
	quickly(0)
	end := s.betray(operator, clustertest.Betrayal{Forge: true})
	return func() {
		blamed()
		end()
		quickly(1)
	}
}

func (s *storm) flood(operator int) func() {
	blamed := s.untilBlamed("dvnode_operator_refused_total", operator)
	end := s.betray(operator, clustertest.Betrayal{Flood: true})
	return func() {
		blamed()
		end()
		s.faultyUntil = s.Slot() + clustertest.FloodReach
	}
}

// cutOneWay leaves a bare quorum, of which two are connected only through a third.
func (s *storm) cutOneWay() {
	picked := s.pick(s.tolerated() + 2)
	cut := func(on bool) {
		s.Network.Change(s.Operators[picked[0]], s.Operators[picked[1]], func(l *clustertest.Link) { l.Cut = on })
	}
	s.untilBusy()
	s.mayLoseBlobs()
	cut(true)
	s.Sleep(noticeTime / 2)
	s.mayLoseBlobs()
	var heals []func()
	for _, operator := range picked[2:] {
		heals = append(heals, s.kill(operator))
	}
	s.pause(2, 4)
	cut(false)
	for _, heal := range heals {
		heal()
	}
}

func (s *storm) operators(numbers []int) (operators []*clustertest.Operator) {
	for _, number := range numbers {
		operators = append(operators, s.Operators[number])
	}
	return operators
}

// handOver is a rolling restart: the next operators go the moment that the last are ready.
func (s *storm) handOver() {
	f := s.tolerated()
	for group := range slices.Chunk(s.operators(s.pick(3*f)), f) {
		s.mayLoseBlobs()
		killAll(group)
		s.pause(0, 2)
		startAll(group)
		for _, o := range group {
			o.AwaitReady()
		}
		s.note("%v are ready", group)
	}
}

// killAll strikes while an attestation's votes and partial signatures are under way.
func (s *storm) killAll() {
	began := s.NextAttestation(s.Slot() + 1)
	s.Until(float64(began) + s.random.Float64()/60)
	killAll(s.Operators)
	// Back within the slot, and with other views, the operators have the chance to sign twice.
	if s.random.IntN(3) == 0 {
		s.pause(0, 2)
	}
	for operator, o := range s.Operators {
		s.setBeacon(operator, chain.Faults{StaleHead: s.Slot() == began})
		o.Start()
	}
	s.quorumReturns(began)
	s.Until(float64(began) + 0.95)
	for operator := range s.Operators {
		s.setBeacon(operator, chain.Faults{})
	}
}

// partition splits the cluster into halves, neither of which is a quorum.
func (s *storm) partition() {
	s.untilBusy()
	began, order := s.Slot(), s.operators(s.pick(len(s.Operators)))
	heal := s.Network.Partition(order[:len(order)/2], order[len(order)/2:])
	s.pause(1, 6)
	heal()
	s.quorumReturns(began)
}

// strandAll leaves every connection half open, while new ones work.
func (s *storm) strandAll() {
	s.untilBusy()
	began := s.Slot()
	s.Network.Strand()
	s.Sleep(noticeTime)
	s.quorumReturns(began)
}
