package journal

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

type fixture struct {
	*Journal
	log strings.Builder
	now time.Time
	// peers are the other three operators' journals.
	peers   []*Journal
	settled []status.Duty
}

func newFixture() *fixture {
	f := &fixture{now: time.Unix(1_800_000_000, 0)}
	f.Journal = New(0, slog.New(slog.NewTextHandler(&f.log, nil)))
	for peer := 1; peer < 4; peer++ {
		f.peers = append(f.peers, New(peer, nil))
	}
	return f
}

// look does what a node does twice a second.
func (f *fixture) look(slot phase0.Slot) *status.Status {
	s := &status.Status{
		Cluster: status.Cluster{Needed: 3}, Chain: &status.Chain{Slot: uint64(slot), SlotSeconds: 12},
		Operators: []status.Operator{{Linked: true}},
	}
	for _, peer := range f.peers {
		peer.Update(&status.Status{Chain: s.Chain, Record: &status.Record{}})
		s.Operators = append(s.Operators, status.Operator{Number: peer.self, Linked: true, Outcomes: peer.Outcomes()})
	}
	f.Fill(s, nil)
	f.settled = append(f.settled, f.Update(s)...)
	f.WriteDuties(f.now, slot)
	return s
}

// slot has every operator report the duties, and lets the next slot begin.
func (f *fixture) slot(slot phase0.Slot, reports ...duties.Report) {
	for _, report := range reports {
		f.DutyEnded(report)
		for _, peer := range f.peers {
			peer.DutyEnded(report)
		}
		f.look(slot)
	}
	f.now = f.now.Add(12 * time.Second)
	f.look(slot + 1)
}

func (f *fixture) watch(d time.Duration, findings ...status.Finding) {
	for range d / time.Second {
		f.now = f.now.Add(time.Second)
		f.WriteFaults(&status.Status{Time: f.now, Verdict: status.Verdict{Ready: true, Findings: findings}})
	}
}

func (f *fixture) lines() []string {
	defer f.log.Reset()
	return strings.FieldsFunc(f.log.String(), func(r rune) bool { return r == '\n' })
}

func (f *fixture) expect(t *testing.T, want ...string) {
	t.Helper()
	lines := f.lines()
	if len(lines) != len(want) {
		t.Fatalf("%d lines, want %d:\n%s", len(lines), len(want), strings.Join(lines, "\n"))
	}
	for i, line := range lines {
		if !strings.Contains(line, want[i]) {
			t.Errorf("line %q, want %q", line, want[i])
		}
	}
}

func done(slot phase0.Slot, kind duties.Kind) duties.Report {
	return duties.Report{Slot: slot, Kind: kind, Due: 2, Finished: 250 * time.Millisecond, Signers: []int{0, 1, 2}}
}

func missed(slot phase0.Slot, kind duties.Kind, cause string) duties.Report {
	return duties.Report{Slot: slot, Kind: kind, Outcome: duties.Missed, Due: 2, Lost: 2, Cause: cause}
}

func TestAHealthySlotIsOneLine(t *testing.T) {
	f := newFixture()
	attestation := done(7, duties.Attestation)
	attestation.Decision = &oneshot.Decision{Path: oneshot.Commit}
	f.slot(7, done(7, duties.Block), attestation, done(39, duties.Selection),
		duties.Report{Slot: 7, Kind: duties.Aggregate, Outcome: duties.Skipped})
	f.expect(t, `msg="duties done" slot=7 attestation="2 at 250ms, commit" block="2 at 250ms"`)
}

func TestWhatWasOnlySignedIsDoneOnlyIfAnotherPublishedIt(t *testing.T) {
	refused := done(7, duties.SyncMessage)
	refused.Outcome, refused.Cause = duties.Signed, "refused"
	for _, c := range []struct {
		peers  []duties.Report
		result status.Result
		line   string
	}{
		{[]duties.Report{refused, refused, done(7, duties.SyncMessage)}, status.Done, "publishing was left"},
		{[]duties.Report{refused, refused, refused}, status.Missed, "no beacon node took it: refused"},
		{nil, status.Unknown, "cannot tell whether the others did"}, // They run a release that does not tell.
	} {
		f := newFixture()
		f.look(7)
		f.DutyEnded(refused)
		for i, report := range c.peers {
			f.peers[i].DutyEnded(report)
		}
		for slot := range phase0.Slot(2 * settleSlots) {
			f.look(8 + slot)
		}
		if f.expect(t, c.line); len(f.settled) != 1 || f.settled[0].Result != c.result {
			t.Errorf("settled %+v, want one that is %s", f.settled, c.result)
		}
	}
}

func TestEachMissIsLoggedWithItsCause(t *testing.T) {
	f := newFixture()
	f.WriteDuties(f.now, 8)
	f.slot(8, missed(7, duties.Attestation, "no shares"), missed(8, duties.SyncMessage, "no shares"),
		missed(8, duties.Block, "too\nlate"))
	f.expect(t,
		`slot=7 duty="attestation, sync_message of slot 8" lost=4 of=4 cause="no shares"`,
		`slot=8 duty=block lost=2 of=2 cause="too late"`)

	f.slot(9, done(9, duties.Attestation))
	included, absent := []phase0.ValidatorIndex{4}, []phase0.ValidatorIndex{5}
	f.Audited(duties.Audit{Slot: 9, Kind: duties.Attestation, Included: included, Absent: absent})
	f.slot(10)
	f.expect(t, "duties done", `slot=9 duty=attestation lost=1 of=2 validators=5 `+
		`cause="it was signed, but the chain did not include it; it was ready 250ms`)
}

func TestHoursWithoutAQuorumNeitherFloodNorGrow(t *testing.T) {
	const slots = 500
	f := newFixture()
	for slot := phase0.Slot(1); slot <= slots; slot++ {
		f.WriteDuties(f.now, slot)
		attestation := missed(slot, duties.Attestation, "no quorum")
		attestation.SignError, attestation.Signers = errors.New("the disk is full"), []int{0}
		f.slot(slot, attestation, missed(slot, duties.SyncMessage, "no quorum"),
			missed(slot+32, duties.Selection, "no shares"))
	}
	if lines := len(f.lines()); lines < slots || lines > slots*11/10 {
		t.Errorf("%d lines in %d slots", lines, slots)
	}
	if len(f.entries) > 2*status.KeptSlots || len(f.part.exchanges) > keptExchanges || len(f.unwritten) > 0 {
		t.Errorf("kept %d duties, %d exchanges and %d reports", len(f.entries), len(f.part.exchanges), len(f.unwritten))
	}
}

func TestFill(t *testing.T) {
	f := newFixture()
	f.Audited(duties.Audit{Slot: 2, Kind: duties.Block, Included: []phase0.ValidatorIndex{4}, Final: true})
	block := done(2, duties.Block)
	block.Signers, block.BadShares = []int{0, 1}, []int{3}
	f.slot(2, block, done(1, duties.Attestation))
	s := f.look(3)
	want := status.Duty{
		Kind: "block", Outcome: "done", Due: 1, Seconds: 0.25, Included: 1, Result: status.Done, Done: 1,
		TookPart: true,
	}
	if len(s.Slots) != 2 || !reflect.DeepEqual(s.Slots[1].Duties[0], want) ||
		s.Record.Done != 1 || s.Record.Pending != 2 {
		t.Errorf("slots %+v, record %+v", s.Slots, s.Record)
	}
	if o := s.Operators; *o[0].Signing != 1 || *o[2].Signing != 0.5 || *o[3].Signing != 0 || o[3].BadShares != 1 {
		t.Errorf("operators %+v", s.Operators)
	}
}

func TestAFaultIsToldWhenItBeginsChangesAndEnds(t *testing.T) {
	f := newFixture()
	fault := func(text string) status.Finding { return status.Finding{Key: "k", Text: text, Remedy: "wait"} }
	f.watch(3*time.Second, fault("still starting"))
	f.watch(time.Minute)
	f.watch(time.Second, fault("a blink"))
	f.watch(time.Minute)
	f.expect(t, "msg=ready")

	for behind := 100; behind > 0; behind-- {
		f.watch(time.Second, fault(fmt.Sprintf("%d slots behind", behind)))
	}
	f.expect(t, `level=WARN msg="98 slots behind" remedy=wait`)
	f.watch(3*time.Hour-time.Minute, fault("offline"))
	f.expect(t, slices.Repeat([]string{"msg=offline"}, 12)...)
	f.watch(10 * time.Second)
	f.watch(10*time.Second, fault("offline"))
	f.expect(t, "msg=resolved was=offline", "msg=offline")
}

func TestAFaultThatComesAndGoesDoesNotFlood(t *testing.T) {
	f := newFixture()
	for i := range 360 {
		f.watch(5*time.Second, status.Finding{Key: "flapping", Text: "down"},
			status.Finding{Key: "chatty", Text: strings.Repeat("x", i+1)})
		f.watch(5 * time.Second)
	}
	if lines := len(f.lines()); lines > 60 {
		t.Errorf("%d lines in an hour", lines)
	}
}
