package journal

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	keptExchanges = 64
	// An operator no longer counts once so many slots' attestations in a row went out without it. It
	// knows that of itself sooner than the others, who cannot tell absent from late.
	absentAfter, silentAfter = 2, 8
	// reportSlots is the age by which this operator has reported any attestation that it worked on.
	reportSlots = 4
)

// participation is who has given partial signatures lately.
type participation struct {
	exchanges []exchange
	// attested counts the slots whose attestations were done, and heard has the count at which each
	// operator last signed or had a reason not to.
	attested int
	heard    map[int]int
}

type exchange struct{ signers, bad []int }

func (p *participation) add(report duties.Report) {
	if len(report.Signers)+len(report.BadShares) > 0 {
		p.exchanges = p.exchanges[max(0, len(p.exchanges)+1-keptExchanges):]
		p.exchanges = append(p.exchanges, exchange{report.Signers, report.BadShares})
	}
	if report.Kind == duties.Attestation && report.Outcome == duties.Done {
		p.attested++
		for _, operator := range report.Signers {
			p.heard[operator] = p.attested
		}
	}
}

// excuse passes over the operators whose silence is explained already.
func (p *participation) excuse(s *status.Status) {
	for _, operator := range s.Operators {
		if !operator.Linked || operator.Problem != "" {
			p.heard[operator.Number] = p.attested
		}
	}
}

func (p *participation) fill(s *status.Status) {
	if len(p.exchanges) == 0 {
		return
	}
	signed := make([]int, len(s.Operators))
	for _, e := range p.exchanges {
		for _, operator := range e.signers {
			signed[operator]++
		}
		for _, operator := range e.bad {
			s.Operators[operator].BadShares++
		}
	}
	for operator, count := range signed {
		s.Operators[operator].Signing = new(float64(count) / float64(len(p.exchanges)))
		s.Operators[operator].Silent = operator != s.Self && p.attested-p.heard[operator] >= silentAfter
	}
}

// noteAbsence gives this operator a problem if the others attest without it, and nothing else says why.
func (j *Journal) noteAbsence(s *status.Status) {
	var absent []*entry
	for _, e := range slices.Backward(j.entries) {
		if e.kind != duties.Attestation {
			continue
		}
		if e.tookPart || e.slot <= j.excused {
			break
		}
		ended := e.report != nil || e.slot+reportSlots <= phase0.Slot(s.Chain.Slot)
		if ended && (e.sent() || e.included > 0) {
			absent = append(absent, e)
		}
	}
	if len(absent) < absentAfter || s.Operators[s.Self].Problem != "" {
		return
	}
	cause := absent[0].trouble
	if r := absent[0].report; r != nil {
		cause = cmp.Or(status.Sentence(r.SignError), r.Cause)
	}
	problem := fmt.Sprintf("the others have attested without this operator since slot %d: %s",
		absent[len(absent)-1].slot, cause)
	s.Operators[s.Self].Problem = problem
	s.Warnings = append(s.Warnings, status.Finding{
		Level: status.Fail, Key: status.KeyAbsent, Text: problem,
		Remedy: "Compare your beacon node's head and checkpoints with another's. " +
			"This passes with the next attestation that this operator signs.",
	})
}
