package clustertest_test

import (
	"context"
	"encoding/json"
	"slices"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	// readAt is when in each slot the status pages are read.
	readAt = 0.93
	// knownAfter is the age in slots at which a node's count must be the chain's, if it has one.
	knownAfter = 8
	// catchUpWithin is how many slots a node has to come by a count, whatever has befallen it.
	catchUpWithin = 32
	// redFor is how many slots the headline may stay red after a duty that was lost despite a quorum.
	redFor = 6
)

// reader looks at one operator's status page in each slot of the fault runner, and compares it with the chain.
type reader struct {
	*clustertest.Cluster
	operator *clustertest.Operator
	// counted is the first slot whose count has not been compared.
	counted uint64
	// Of the duties that the chain lacks, the node calls some missed, and has no word on the others.
	missed, untold int
	headlines      []headline
}

type headline struct {
	slot uint64
	red  bool
	text string
}

// readPages holds every node to the chain's account until finish is called.
func (s *storm) readPages() (finish func()) {
	ctx, cancel := context.WithCancel(s.Context())
	var readers []*reader
	var group sync.WaitGroup
	for _, o := range s.Operators {
		r := &reader{Cluster: s.Cluster, operator: o}
		readers = append(readers, r)
		group.Go(func() { r.run(ctx) })
	}
	return func() {
		last := s.Slot()
		if !s.Failed() {
			s.Play(knownAfter + 1)
		}
		cancel()
		group.Wait()
		for _, r := range readers {
			if s.Failed() {
				return
			} else if r.counted < last {
				s.Errorf("%s has no count of slot %d", r.operator, r.counted)
			}
			red := s.judgeHeadlines(r, last)
			s.Logf("%s counts %d duties as missed, and cannot know of %d; %d of %d headlines were red",
				r.operator, r.missed, r.untold, red, len(r.headlines))
		}
	}
}

func (r *reader) run(ctx context.Context) {
	for {
		next := float64(r.Slot()) + readAt
		if next < r.Now()+0.01 {
			next++
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Duration((next - r.Now()) * float64(clustertest.SlotTime))):
		}
		var s status.Status
		if _, body := r.operator.Get("/status.json"); json.Unmarshal([]byte(body), &s) == nil {
			r.headlines = append(r.headlines, headline{r.Slot(), s.HeadlineLevel == status.Fail, s.Headline})
			r.compareCounts(&s)
		}
	}
}

// lostOf counts the duties of a kind that did not reach the chain.
func lostOf(kind string, tally chain.Tally) int {
	if kind == "attestation" || kind == "block" {
		return *tally.Expected - *tally.Included
	}
	return *tally.Expected - tally.Done
}

func (s *storm) lostIn(slot uint64) (lost int) {
	for kind, tally := range s.Peek(slot, slot).Tallies() {
		lost += lostOf(kind, tally)
	}
	return lost
}

func (r *reader) compareCounts(s *status.Status) {
	for ; r.counted+knownAfter <= r.Slot(); r.counted++ {
		var duties []status.Duty
		if i := slices.IndexFunc(s.Slots, func(slot status.Slot) bool { return slot.Slot == r.counted }); i >= 0 {
			duties = s.Slots[i].Duties
		}
		missed, untold := 0, 0
		for kind, tally := range r.Peek(r.counted, r.counted).Tallies() {
			var duty status.Duty
			if i := slices.IndexFunc(duties, func(d status.Duty) bool { return d.Kind == kind }); i >= 0 {
				duty = duties[i]
			}
			lost, told := lostOf(kind, tally), duty.Result == status.Done || duty.Result == status.Missed
			// Only attestations and blocks can be found afterwards by a node that was away.
			owed := (kind == "attestation" || kind == "block") && *tally.Expected > 0
			switch {
			case owed && !told && r.counted+catchUpWithin > r.Slot():
				return
			case (owed || told) && (duty.Missed != lost || duty.Done != *tally.Expected-lost):
				r.Errorf("slot %d lost %d of %d of kind %s, but at %.1f %s has %+v",
					r.counted, lost, *tally.Expected, kind, r.Now(), r.operator, duty)
			}
			missed, untold = missed+duty.Missed, untold+lost-duty.Missed
		}
		r.missed, r.untold = r.missed+missed, r.untold+untold
	}
}

// judgeHeadlines requires red from the second slot in a row that loses duties, since a node cannot know
// sooner that a silent peer is gone. It allows red only without a quorum, or just after a loss despite one.
func (s *storm) judgeHeadlines(r *reader, last uint64) (red int) {
	for _, h := range r.headlines {
		warranted := s.excused[h.slot]
		for slot := h.slot - min(h.slot, redFor); slot <= h.slot && h.red; slot++ {
			warranted = warranted || !s.excused[slot] && s.lostIn(slot) > 0
		}
		// The two slots from a quorum's return on are excused too.
		healed := s.excused[h.slot] && !s.excused[h.slot+2]
		switch {
		case h.red && !warranted:
			s.Errorf("no duty was being lost in slot %d, but %s said %q", h.slot, r.operator, h.text)
		case h.red:
			red++
		case 0 < h.slot && h.slot <= last && !healed && s.lostIn(h.slot-1) > 0 && s.lostIn(h.slot) > 0:
			s.Errorf("duties were being lost in slot %d, but %s said %q", h.slot, r.operator, h.text)
		}
	}
	return red
}
