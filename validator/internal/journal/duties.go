package journal

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// ErrSatOut is the SignError of a duty in the epoch of a restore. It is expected, and so not logged.
var ErrSatOut = errors.New("it was restored in this epoch")

// repeatInterval is the least time between two lines about a trouble that cost no duty.
const repeatInterval = 5 * time.Minute

type repeat struct {
	written time.Time
	held    int
}

// news is a duty whose result has changed.
type news struct {
	slot phase0.Slot
	status.Duty
	before status.Result
	report *duties.Report
}

// WriteDuties logs what has ended, once in each slot: a line for each past
// slot's successes, and one for each cause of misses. So a cluster that misses
// everything for hours writes about as much as a healthy one.
func (j *Journal) WriteDuties(now time.Time, present phase0.Slot) {
	if present == j.written {
		return
	}
	j.written = present
	j.mu.Lock()
	reports, changes := j.unwritten, j.news
	j.unwritten, j.news = nil, nil
	reports = slices.DeleteFunc(reports, func(r duties.Report) bool {
		early := r.Slot >= present && r.Outcome == duties.Done && !preparatory(r.Kind)
		if early {
			j.queue(r)
		}
		return early
	})
	j.mu.Unlock()

	slices.SortStableFunc(reports, func(a, b duties.Report) int {
		return cmp.Or(cmp.Compare(a.Slot, b.Slot), cmp.Compare(a.Kind, b.Kind))
	})
	var done []duties.Report
	for _, report := range reports {
		if j.writeTroubles(now, report); report.Block != nil {
			j.writeBlock(blockOf(report))
		}
		if !preparatory(report.Kind) && report.Outcome == duties.Done {
			done = append(done, report)
		}
	}
	for _, group := range groupBy(done, func(r duties.Report) phase0.Slot { return r.Slot }) {
		j.writeDone(group)
	}
	missed := slices.DeleteFunc(slices.Clone(changes), func(n news) bool { return n.Result != status.Missed })
	for _, group := range groupBy(missed, func(n news) string { return n.Cause }) {
		j.writeMissed(group)
	}
	for _, n := range changes {
		j.writeNews(now, n)
	}
}

// WriteRest logs what is left when the node stops.
func (j *Journal) WriteRest(now time.Time) { j.WriteDuties(now, math.MaxUint64) }

func groupBy[T any, K comparable](all []T, key func(T) K) (groups [][]T) {
	for _, one := range all {
		if i := slices.IndexFunc(groups, func(g []T) bool { return key(g[0]) == key(one) }); i >= 0 {
			groups[i] = append(groups[i], one)
		} else {
			groups = append(groups, []T{one})
		}
	}
	return groups
}

func (j *Journal) writeDone(reports []duties.Report) {
	attrs := []any{"slot", uint64(reports[0].Slot)}
	for _, report := range reports {
		text := fmt.Sprintf("%d at %s", report.Due, short(report.Finished))
		if report.Decision != nil {
			text += ", " + report.Decision.Path.String()
		}
		attrs = append(attrs, report.Kind.String(), text)
	}
	j.logger.Info("duties done", attrs...)
}

func (j *Journal) writeMissed(misses []news) {
	const shown = 8
	first := misses[0]
	var names, validators []string
	lost, due := 0, 0
	for _, miss := range misses {
		name := miss.Kind
		if miss.slot != first.slot {
			name += fmt.Sprintf(" of slot %d", miss.slot)
		}
		names = append(names, name)
		for _, index := range miss.MissedValidators {
			validators = append(validators, fmt.Sprint(index))
		}
		lost, due = lost+miss.Missed, due+miss.Due
	}
	if more := len(names) - shown; more > 0 {
		names = append(names[:shown], fmt.Sprintf("%d more up to slot %d", more, misses[len(misses)-1].slot))
	}
	attrs := []any{"slot", uint64(first.slot), "duty", strings.Join(names, ", "), "lost", lost, "of", due}
	if len(validators) > 0 {
		attrs = append(attrs, "validators", strings.Join(validators[:min(len(validators), namedValidators)], ","))
	}
	j.logger.Error("duty missed", append(attrs, "cause", first.Cause)...)
}

// writeNews tells of a result other than a miss, where this operator's own report does not give it.
func (j *Journal) writeNews(now time.Time, n news) {
	switch {
	case n.Result == status.Missed:
	case n.before == status.Missed:
		j.logger.Info("a duty that seemed missed was done after all", "slot", uint64(n.slot), "duty", n.Kind)
	case n.report == nil || n.report.Outcome == duties.Done:
	case n.Result == status.Unknown:
		j.warn(now, "this operator could not do a duty, and cannot tell whether the others did", *n.report, n.Cause)
	case n.report.Outcome == duties.Signed:
		j.warn(now, "publishing was left to the other operators", *n.report, n.Cause)
	default:
		j.warn(now, "the others did a duty without this operator", *n.report, n.Cause)
	}
}

// writeTroubles tells of what went wrong at this operator, whether or not the cluster made up for it.
func (j *Journal) writeTroubles(now time.Time, report duties.Report) {
	switch {
	case errors.Is(report.SignError, ErrSatOut):
	case report.Refusals > 0:
		j.warn(now, "slashing protection refused to sign", report, status.Sentence(report.SignError))
	case report.SignError != nil:
		j.warn(now, "this operator gave no partial signature", report, report.SignError.Error())
	}
	switch {
	case report.Outcome == duties.Missed && preparatory(report.Kind):
		j.warn(now, "a signature that a later duty needs was not made", report, report.Cause)
	case report.Outcome == duties.Signed && preparatory(report.Kind):
		j.warn(now, "publishing was left to the other operators", report, report.Cause)
	case report.Outcome == duties.Done && report.FetchError != nil:
		j.warn(now, "this operator had no proposal, and followed the others", report, report.FetchError.Error())
	}
}

// warn writes each message at most once in repeatInterval.
func (j *Journal) warn(now time.Time, message string, report duties.Report, cause string) {
	r := j.repeats[message]
	if r == nil {
		r = new(repeat)
		j.repeats[message] = r
	}
	if r.held++; now.Sub(r.written) >= repeatInterval {
		j.logger.Warn(message, "slot", uint64(report.Slot), "duty", report.Kind.String(),
			"cause", status.Clean(cause, status.MaxSentence), "times", r.held)
		*r = repeat{written: now}
	}
}
