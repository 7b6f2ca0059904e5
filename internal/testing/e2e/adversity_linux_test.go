package e2e

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

const (
	floodedMemory = 250e6
	slotsPerEpoch = 8 // of the minimal preset
)

// storm is one seed of the fault runner. The seed fixes the cluster, the faults and their
// lengths; how they fall between the nodes' messages is up to the machine.
type storm struct {
	*run
	random    *rand.Rand
	wires     [][]wire
	byzantine string
	healthy   chain.Faults // what every beacon node does throughout
	bystander int          // whom the present episode has not picked

	faultyUntil uint64 // the slot until which the last episode lingers
	diary       []string
	excused     map[uint64]bool // the slots without a quorum, and the two after its return
	blobsAtRisk map[uint64]bool // the slots whose winning operator may have kept its blobs
}

type totals struct {
	seeds, failed, uncounted, episodes int
	slots, excused, duties, lostBlocks int
}

// TestFaults is a short run. DVNODE_FAULT_TIME makes it a long one, with every fault in each seed.
// Its file sorts first, so that it is never among the tests that a slow machine has no time for.
func TestFaults(t *testing.T) {
	operators, seed := int(numberFrom(t, "DVNODE_FAULT_OPERATORS", 4)), numberFrom(t, "DVNODE_FAULT_SEED", 1)
	limit, err := time.ParseDuration(cmp.Or(os.Getenv("DVNODE_FAULT_TIME"), "0"))
	check(t, err)
	chosen := os.Getenv("DVNODE_FAULTS")
	if limit == 0 {
		chosen = cmp.Or(chosen, "kill all,lie,equivocate,forge shares,fill too many disks")
	}
	deck := slices.DeleteFunc(episodes(), func(e episode) bool { return chosen != "" && !slices.Contains(strings.Split(chosen, ","), e.name) })
	if len(deck) == 0 {
		t.Fatalf("DVNODE_FAULTS names none of the faults in episodes()")
	}
	byzantine := os.Getenv("DVNODE_E2E_BYZANTINE")
	if byzantine == "" {
		byzantine, err = build(t.TempDir(), "validator/internal/byzantine")
		check(t, err)
	}
	var sum totals
	start := time.Now()
	for ; sum.seeds == 0 || time.Since(start) < limit; seed++ {
		sum.seeds++
		if !t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { playSeed(t, seed, operators, deck, byzantine, &sum) }) {
			sum.failed++
		}
	}
	t.Logf("%d operators for %v: %d seeds, %d failed, and %d more attempts did not count; %d faults; %d slots judged and %d without a quorum; "+
		"%d duties done, and %d blocks lost with their blobs", operators, time.Since(start).Round(time.Second),
		sum.seeds, sum.failed, sum.uncounted, sum.episodes, sum.slots, sum.excused, sum.duties, sum.lostBlocks)
}

func playSeed(t *testing.T, seed uint64, operators int, deck []episode, byzantine string, sum *totals) {
	random := rand.New(rand.NewPCG(seed, 0))
	healthy := chain.Faults{Builder: random.IntN(3) == 0, Blobs: random.IntN(2)}
	cluster := setup{
		Operators: operators, Validators: 12, House: 8, Beacons: 2, Manual: true, SlotTime: time.Duration(1+operators/5) * time.Second,
		Auth: []string{"hmac", "hmac", "bls"}[random.IntN(3)], Mode: []string{"fast", "fast", "paper"}[random.IntN(3)],
		GloasEpoch: 1 + random.Uint64N(uint64(len(deck))), Flags: []string{fmt.Sprint("--builder=", healthy.Builder)},
		Edit: func(c *chain.Config) { c.Seed = seed },
	}
	attempt := 0
	var counted totals
	defer func() {
		sum.uncounted, sum.episodes = sum.uncounted+max(0, attempt-1), sum.episodes+counted.episodes
		sum.slots, sum.excused = sum.slots+counted.slots, sum.excused+counted.excused
		sum.duties, sum.lostBlocks = sum.duties+counted.duties, sum.lostBlocks+counted.lostBlocks
	}()
	play(t, cluster, func(r *run) {
		attempt, counted = attempt+1, totals{}
		s := &storm{
			run: r, random: rand.New(rand.NewPCG(seed, 1)), wires: r.wireUp(), byzantine: byzantine, healthy: healthy,
			excused: map[uint64]bool{}, blobsAtRisk: map[uint64]bool{},
		}
		s.note("%s, %s, slots of %v, Gloas from epoch %d, builder %t, %d blobs", r.Auth, r.Mode, r.SlotTime, r.GloasEpoch, healthy.Builder, healthy.Blobs)
		defer func() { r.Logf("%s", strings.Join(s.diary, "\n")) }()
		for operator, n := range r.Nodes {
			s.setBeacon(operator, chain.Faults{})
			s.setBeacon(operator+operators, chain.Faults{StaleHead: true}) // for a Byzantine twin
			n.Beacons = n.Beacons[:1]
			n.Start()
		}
		s.settle()
		first := r.Slot() + 1
		for _, i := range s.random.Perm(len(deck)) {
			s.pause(0, 1)
			s.note("%s", deck[i].name)
			deck[i].play(s)
			s.note("healed")
			s.settle()
			counted.episodes++
		}
		s.judge(first, r.Slot()+1, &counted)
	})
}

func (s *storm) note(format string, args ...any) {
	s.diary = append(s.diary, fmt.Sprintf("slot %6.2f: ", s.now())+fmt.Sprintf(format, args...))
}

func (s *storm) now() float64   { return float64(time.Since(s.Genesis)) / float64(s.SlotTime) }
func (s *storm) tolerated() int { return (s.Operators - 1) / 3 }

// pause waits for a random number of slots.
func (s *storm) pause(least, most float64) {
	s.Until(s.now() + least + (most-least)*s.random.Float64())
}

func (s *storm) pick(count int) []int {
	order := s.random.Perm(s.Operators)
	s.bystander = order[len(order)-1]
	s.note("picked operators %v", order[:count])
	return order[:count]
}

func (s *storm) setBeacon(endpoint int, faults chain.Faults) {
	faults.Builder, faults.Blobs = s.healthy.Builder, s.healthy.Blobs
	s.Fault(endpoint, faults)
}

// settle waits until every operator is well again, so that two episodes never add up to more than f.
func (s *storm) settle() {
	for _, n := range s.Nodes {
		n.AwaitReady()
		eventually(s, n.Dir+" has all its links", func() bool { return int(n.Metric("dvnode_operators_spare")) == s.tolerated() })
	}
	s.Until(float64(max(s.Slot()+1, s.faultyUntil)))
	for s.excused[s.Slot()-1] {
		s.Until(float64(s.Slot()) + 1)
	}
}

// mayLoseBlobs notes that an operator is about to fail, perhaps after its block has won.
func (s *storm) mayLoseBlobs() {
	s.blobsAtRisk[s.Slot()], s.blobsAtRisk[uint64(s.now()+0.05)] = true, true
}

// quorumReturns excuses the slots since one. Duties must resume within two slots from now.
func (s *storm) quorumReturns(since uint64) {
	for slot := since; slot < s.Slot()+2; slot++ {
		s.excused[slot] = true
	}
}

func (s *storm) judge(first, last uint64, counted *totals) {
	whole := s.Report(first, last)
	if whole.WrongSource > 0 {
		s.Errorf("%d attestations had a wrong source", whole.WrongSource)
	}
	for slot := first; slot <= last; slot++ {
		report := s.Peek(slot, slot)
		// Before Gloas, nobody can see whom a builder's block pays. That is the price of --builder.
		hidden := report.Blinded > 0 && slot < s.GloasEpoch*slotsPerEpoch
		for payee := range report.FeeRecipients {
			if payee != feeRecipient && !hidden {
				s.Errorf("slot %d: the block paid %s", slot, payee)
			}
		}
		if s.excused[slot] {
			counted.excused++
			continue
		}
		counted.slots++
		for kind, tally := range report.Tallies() {
			counted.duties += tally.Done
			lost := len(tally.Missed) > 0 || (kind == "block" || kind == "attestation") && *tally.Included < tally.Done
			switch {
			case !lost:
			case (kind == "block" || kind == "envelope") && s.healthy.Blobs > 0 && s.blobsAtRisk[slot]:
				s.note("slot %d lost its %s with the blobs", slot, kind)
				counted.lostBlocks++
			case len(tally.Missed) > 0:
				s.Errorf("slot %d: %d of kind %s were missed", slot, len(tally.Missed), kind)
			default:
				s.Errorf("slot %d: not all of kind %s were included", slot, kind)
			}
		}
	}
}
