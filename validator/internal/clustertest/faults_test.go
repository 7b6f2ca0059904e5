package clustertest_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/testing/sim"
	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

// storm is one seed of the fault runner.
type storm struct {
	*clustertest.Cluster
	random    *rand.Rand
	healthy   chain.Faults          // what every beacon node does throughout
	bystander *clustertest.Operator // whom the present episode has not picked

	faultyUntil uint64 // the slot until which the last episode lingers
	diary       []string
	excused     map[uint64]bool // the slots without a quorum, and the two after its return
	blobsAtRisk map[uint64]bool // the slots whose winning operator may have kept its blobs

	judgedUntil                                   uint64
	episodes, slots, noQuorum, duties, lostBlocks int
}

// TestFaults plays every fault once, in an order that the seed draws, and again until DVNODE_SLOTS have passed.
func TestFaults(t *testing.T) {
	t.Parallel()
	deck := episodes()
	if chosen := os.Getenv("DVNODE_FAULTS"); chosen != "" {
		deck = nil
		for name := range strings.SplitSeq(chosen, ",") {
			i := slices.IndexFunc(episodes(), func(e episode) bool { return e.name == strings.TrimSpace(name) })
			if i < 0 {
				t.Fatalf("DVNODE_FAULTS names %q, which is no fault", name)
			}
			deck = append(deck, episodes()[i])
		}
	}
	operators, slots := numberFrom(t, "DVNODE_FAULT_OPERATORS", 4), numberFrom(t, "DVNODE_SLOTS", 0)
	for seed := range sim.EachSeed(t, 1) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			t.Cleanup(func() {
				if t.Failed() {
					t.Logf("To bring it back: DVNODE_SEEDS=%d-%[1]d DVNODE_SLOTS=%d DVNODE_FAULT_OPERATORS=%d "+
						"DVNODE_FAULTS=%q "+
						"go test ./validator/internal/clustertest -run TestFaults",
						seed, slots, operators, os.Getenv("DVNODE_FAULTS"))
				}
			})
			playSeed(t, seed, int(operators), slots, deck)
		})
	}
}

func playSeed(t *testing.T, seed uint64, operators int, slots uint64, deck []episode) {
	random := rand.New(rand.NewPCG(seed, 0))
	healthy := chain.Faults{Builder: random.IntN(3) == 0, Blobs: random.IntN(2)}
	setup := clustertest.Setup{
		Seed: seed, Operators: operators, Validators: 24, House: 40, SyncSeats: random.IntN(2), Beacons: 2,
		Manual:     true,
		Mode:       []string{"fast", "fast", "paper"}[random.IntN(3)],
		GloasEpoch: 1 + random.Uint64N(max(3, slots/32)),
	}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		s := &storm{
			Cluster: c, random: random, healthy: healthy, excused: map[uint64]bool{}, blobsAtRisk: map[uint64]bool{},
		}
		defer s.sumUp()
		for operator, o := range c.Operators {
			s.setBeacon(operator, chain.Faults{})
			s.setBeacon(operator+operators, chain.Faults{StaleHead: true}) // for a Byzantine twin
			o.Config.Beacons, o.Config.Builder = o.Config.Beacons[:1], healthy.Builder
			o.Start()
		}
		s.settle()
		defer s.readPages()()
		for s.episodes == 0 || c.Slot() < slots {
			for _, i := range random.Perm(len(deck)) {
				s.pause(0, 1)
				s.note("%s", deck[i].name)
				deck[i].play(s)
				s.note("healed")
				s.settle()
				s.episodes++
				// Attestations may be included until the end of the next epoch, but take two slots at most here.
				if s.judgeUntil(max(c.Slot(), 3) - 3); c.Failed() {
					return
				}
			}
		}
		last := c.Slot()
		c.Play(3)
		s.judgeUntil(last + 1)
	})
}

func (s *storm) sumUp() {
	const lines = 30
	if s.Failed() {
		s.Logf("the last faults:\n%s", strings.Join(s.diary[max(0, len(s.diary)-lines):], "\n"))
	}
	s.Logf("%s mode, Gloas from epoch %d, builder %t, %d blobs, %d sync seats: %d faults; "+
		"%d slots judged and %d without "+
		"a quorum; %d duties done, and %d blocks lost with their blobs",
		s.Setup.Mode, s.Setup.GloasEpoch, s.healthy.Builder,
		s.healthy.Blobs, s.Setup.SyncSeats, s.episodes, s.slots, s.noQuorum, s.duties, s.lostBlocks)
}

func (s *storm) note(format string, args ...any) {
	s.diary = append(s.diary, fmt.Sprintf("slot %7.3f: ", s.Now())+fmt.Sprintf(format, args...))
}

func (s *storm) tolerated() int { return (len(s.Operators) - 1) / 3 }

// pause waits for a random number of slots.
func (s *storm) pause(least, most float64) { s.Play(least + (most-least)*s.random.Float64()) }

// untilBusy waits, two times in three, for a moment at which duties are under way: just after a slot starts,
// or aggregates are due. Most of a slot is idle, and a fault that begins then interrupts nothing.
func (s *storm) untilBusy() {
	const busy = 0.03
	aggregates := 2.0 / 3
	if s.Slot()/32 >= s.Setup.GloasEpoch {
		aggregates = 0.5
	}
	if kind := s.random.IntN(3); kind < 2 {
		moment := float64(s.Slot()) + []float64{0, aggregates}[kind] + busy*s.random.Float64()
		if moment < s.Now() {
			moment++
		}
		s.Until(moment)
	}
}

func (s *storm) pick(count int) (picked []int) {
	order := s.random.Perm(len(s.Operators))
	s.bystander = s.Operators[order[len(order)-1]]
	s.note("picked operators %v", order[:count])
	return order[:count]
}

func (s *storm) setBeacon(number int, faults chain.Faults) {
	faults.Builder, faults.Blobs = s.healthy.Builder, s.healthy.Blobs
	s.Beacon(number).Set(faults)
}

// settle waits until every operator is well again, so that two episodes never add up to more than f.
func (s *storm) settle() {
	for _, o := range s.Operators {
		s.Eventually(o.String()+" is ready and has all its links", func() bool {
			status := o.Status()
			return status.Ready && status.Spare == s.tolerated()
		})
	}
	s.Until(float64(max(s.Slot()+1, s.faultyUntil)))
	for s.excused[s.Slot()-1] {
		s.Until(float64(s.Slot()) + 1)
	}
}

// mayLoseBlobs notes that an operator is about to fail, perhaps after its block has won.
func (s *storm) mayLoseBlobs() { s.blobsAtRisk[s.Slot()] = true }

// quorumReturns excuses the slots since one. Duties must resume within two slots from now.
func (s *storm) quorumReturns(since uint64) {
	for slot := since; slot < s.Slot()+2; slot++ {
		s.excused[slot] = true
	}
}

func (s *storm) judgeUntil(end uint64) {
	for ; s.judgedUntil < end; s.judgedUntil++ {
		s.judge(s.judgedUntil)
	}
}

func (s *storm) judge(slot uint64) {
	report := s.Peek(slot, slot)
	if report.WrongSource > 0 {
		s.Errorf("slot %d: %d attestations had a wrong source", slot, report.WrongSource)
	}
	// Before Gloas, nobody can see whom a builder's block pays. That is the price of --builder.
	hidden := report.Blinded > 0 && slot/32 < s.Setup.GloasEpoch
	for payee := range report.FeeRecipients {
		if payee != clustertest.FeeRecipient && !hidden {
			s.Errorf("slot %d: the block paid %s", slot, payee)
		}
	}
	if s.excused[slot] {
		s.noQuorum++
		return
	}
	s.slots++
	for kind, tally := range report.Tallies() {
		s.duties += tally.Done
		switch lost := len(tally.Missed) > 0 ||
			(kind == "block" || kind == "attestation") && *tally.Included < tally.Done; {
		case !lost:
		case (kind == "block" || kind == "envelope") && s.healthy.Blobs > 0 && s.blobsAtRisk[slot]:
			s.note("slot %d lost its %s with the blobs", slot, kind)
			s.lostBlocks++
		case len(tally.Missed) > 0:
			s.Errorf("slot %d: %d of kind %s were missed", slot, len(tally.Missed), kind)
		default:
			s.Errorf("slot %d: not all of kind %s were included", slot, kind)
		}
	}
}
