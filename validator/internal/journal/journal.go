// Package journal judges how recent duties went for the cluster, and writes a node's log: a line for
// each slot, the cause of each miss, and each fault as it comes and goes.
package journal

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	// toldSlots is how many slots' outcomes the other operators are told.
	toldSlots = 8
	// maxUnwritten bounds memory while the log's reader has stalled.
	maxUnwritten = 4096
)

// Journal is safe for concurrent use. Update and the Write methods belong to one goroutine, so that a
// log that blocks holds up no duty.
type Journal struct {
	self int

	mu sync.Mutex
	// entries are in the order of their slots and kinds.
	entries   []*entry
	part      participation
	unwritten []duties.Report
	blocks    []status.Block
	blockless []uint64
	// troubles has why this node was not ready in recent slots, and early why it was not before it knew the chain.
	troubles   map[phase0.Slot]string
	early      string
	excused    phase0.Slot
	shortSince *uint64
	recovered  phase0.Slot
	begun      bool

	logger  *slog.Logger
	news    []news
	written phase0.Slot
	repeats map[string]*repeat
	faults  map[string]*fault
	started time.Time
	ready   bool
}

// New returns an empty journal of this operator's, which writes to logger.
func New(self int, logger *slog.Logger) *Journal {
	return &Journal{
		self: self, logger: logger, troubles: map[phase0.Slot]string{}, part: participation{heard: map[int]int{}},
		repeats: map[string]*repeat{}, faults: map[string]*fault{},
	}
}

// DutyEnded takes this operator's own account of a duty.
func (j *Journal) DutyEnded(report duties.Report) {
	if report.Outcome == duties.Skipped {
		return
	}
	report.Cause = status.Clean(report.Cause, status.MaxSentence)
	j.mu.Lock()
	defer j.mu.Unlock()
	j.queue(report)
	j.part.add(report)
	if report.Block != nil {
		j.keepBlock(report)
	}
	if !preparatory(report.Kind) {
		e := j.entry(report.Slot, report.Kind)
		e.report = &report
		signed := report.Outcome != duties.Missed && report.SignError == nil
		e.tookPart = signed || slices.Contains(report.Signers, j.self)
	}
}

// NoBlock notes that a slot's payload attestation fell away, since the slot had no block.
func (j *Journal) NoBlock(slot phase0.Slot) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.blockless = append(j.blockless[max(0, len(j.blockless)+1-toldSlots):], uint64(slot))
}

// Audited takes the chain's account of a duty, and returns the cause if some validator missed it.
func (j *Journal) Audited(audit duties.Audit) (cause string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	e := j.entry(audit.Slot, audit.Kind)
	if e.audit(audit); e.absent == 0 {
		return ""
	}
	return e.duty().Cause
}

func (j *Journal) queue(report duties.Report) {
	if len(j.unwritten) < maxUnwritten {
		j.unwritten = append(j.unwritten, report)
	}
}

func (j *Journal) entry(slot phase0.Slot, kind duties.Kind) *entry {
	i, found := slices.BinarySearchFunc(j.entries, slot, func(e *entry, slot phase0.Slot) int {
		return cmp.Or(cmp.Compare(e.slot, slot), cmp.Compare(e.kind, kind))
	})
	if !found {
		j.entries = slices.Insert(j.entries, i, &entry{slot: slot, kind: kind, trouble: j.troubles[slot]})
	}
	return j.entries[i]
}

// Update takes what the other operators say in s, and returns the duties whose
// results have become final.
func (j *Journal) Update(s *status.Status) (settled []status.Duty) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if s.Chain == nil {
		j.early = cmp.Or(s.Operators[s.Self].Problem, j.early)
		return nil
	}
	now := phase0.Slot(s.Chain.Slot)
	j.noteTroubles(s, now)
	j.part.excuse(s)
	j.entries = slices.DeleteFunc(j.entries, func(e *entry) bool {
		old := e.slot+status.KeptSlots <= now
		if e.counted && e.final {
			return old
		}
		if !e.counted && e.wasNotDue(s) {
			return true
		}
		e.witnessed = !s.Chain.Start(uint64(e.slot)).Before(s.Started)
		if e.report == nil && e.trouble == "" {
			e.trouble = j.explainSilence(e)
		}
		if e.report != nil && !e.sent() {
			e.reported = cmp.Or(e.reported, now)
			e.hear(s)
		}
		e.hopeless = old || onChain(e.kind) && inGap(s.Record.Gaps, e.slot) ||
			!onChain(e.kind) && now >= max(e.slot+settleSlots, e.reported+2)
		duty := e.duty()
		if duty.Result != e.logged && duty.Result != status.Pending && len(j.news) < maxUnwritten {
			j.news = append(j.news, news{e.slot, duty, e.logged, e.report})
			e.logged = duty.Result
		}
		if e.settled() && !e.counted {
			e.counted, settled = true, append(settled, duty)
		}
		return old
	})
	return settled
}

func (j *Journal) noteTroubles(s *status.Status, now phase0.Slot) {
	if !j.begun {
		j.begun, j.excused, j.recovered = true, now, now
		for slot := now - min(now, status.KeptSlots); slot < now; slot++ {
			if s.Chain.Start(uint64(slot) + 1).After(s.Started) {
				j.troubles[slot] = j.early
			}
		}
	}
	if s.Hindrance != "" {
		j.excused, j.troubles[now] = now, s.Hindrance
	}
	maps.DeleteFunc(j.troubles, func(slot phase0.Slot, _ string) bool { return slot+status.KeptSlots <= now })
	if s.Spare < 0 {
		j.shortSince = cmp.Or(j.shortSince, new(uint64(now)))
	} else if j.shortSince != nil {
		j.shortSince, j.recovered = nil, now
	}
}

// explainSilence says why this operator has no account of a duty.
func (j *Journal) explainSilence(e *entry) string {
	if !e.witnessed {
		return "it was due before this node last started"
	}
	return cmp.Or(j.troubles[e.slot], "this node was held up, or its beacon node did not tell it of the duty")
}

// Outcomes returns what to tell the other operators.
func (j *Journal) Outcomes() (o status.Outcomes) {
	j.mu.Lock()
	defer j.mu.Unlock()
	o.Blockless = slices.Clone(j.blockless)
	for _, e := range slices.Backward(j.entries) {
		if e.report == nil {
			continue
		}
		if o.Published == nil {
			o.FirstSlot = max(uint64(e.slot)+1, toldSlots) - toldSlots
			o.Published, o.Failed = make([]uint16, toldSlots), make([]uint16, toldSlots)
		}
		if uint64(e.slot) < o.FirstSlot {
			break
		}
		if i := uint64(e.slot) - o.FirstSlot; e.doneHere() {
			o.Published[i] |= 1 << e.kind
		} else if e.failedHere() {
			o.Failed[i] |= 1 << e.kind
		}
	}
	return o
}

// Fill adds the record of the recent slots, and each operator's part in them, to s.
func (j *Journal) Fill(s *status.Status, gaps []duties.Gap) {
	j.mu.Lock()
	defer j.mu.Unlock()
	s.Slots, s.Blocks.Latest = []status.Slot{}, append([]status.Block{}, j.blocks...)
	j.part.fill(s)
	if s.Chain == nil {
		return
	}
	j.noteAbsence(s)
	oldest := max(s.Chain.Slot+1, status.KeptSlots) - status.KeptSlots
	started := uint64(max(0, s.Started.Sub(s.Chain.Genesis).Seconds()) / s.Chain.SlotSeconds)
	r := &status.Record{
		FromSlot: max(oldest, started), Gaps: []status.Gap{},
		Excused: uint64(j.excused), ShortSince: j.shortSince, Recovered: uint64(j.recovered),
	}
	for _, e := range j.entries {
		slot, duty := uint64(e.slot), e.duty()
		if slot < oldest || duty.Due == 0 {
			continue
		}
		if len(s.Slots) == 0 || s.Slots[len(s.Slots)-1].Slot != slot {
			s.Slots = append(s.Slots, status.Slot{Slot: slot, Time: s.Chain.Start(slot)})
		}
		last := &s.Slots[len(s.Slots)-1]
		last.Duties = append(last.Duties, duty)
		r.FromSlot, r.Done, r.Missed = min(r.FromSlot, slot), r.Done+duty.Done, r.Missed+duty.Missed
		if open := duty.Due - duty.Done - duty.Missed; e.hopeless {
			r.Unknown += open
		} else {
			r.Pending += open
		}
	}
	for _, gap := range gaps {
		if uint64(gap.Last) >= oldest {
			r.Gaps = append(r.Gaps, status.Gap{FirstSlot: uint64(gap.First), LastSlot: uint64(gap.Last)})
		}
	}
	s.Record = r
}

func short(d time.Duration) string { return d.Round(time.Millisecond).String() }
