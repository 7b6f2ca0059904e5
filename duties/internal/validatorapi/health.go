package validatorapi

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// health is what has been seen of the client. It goes by attestations, which every validator makes.
type health struct {
	mu sync.Mutex
	// The client has been present from since until lastHeard, and is while it has streams open.
	since, lastHeard time.Time
	streams          int
	votes            map[int]lastVote // by validator

	wrongKey                            tbls.PublicKey
	refusal                             string
	wrongKeyAt, refusalAt, lastSelected time.Time
}

// lastVote is a validator's latest attestation.
type lastVote struct {
	// After due it is late.
	due          time.Time
	signed, late bool
	// overdue is set while the one before it was not signed either.
	overdue bool
}

func (h *health) absent(spec *eth.Spec) bool {
	return h.streams == 0 && time.Since(h.lastHeard) > spec.Scale(timing.ClientAbsent)
}

// heard notes a request, which may open or close a stream. A client that comes back starts afresh.
func (h *health) heard(spec *eth.Spec, streams int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.absent(spec) {
		h.since, h.votes, h.wrongKeyAt, h.refusalAt = time.Now(), nil, time.Time{}, time.Time{}
	}
	h.lastHeard, h.streams = time.Now(), h.streams+streams
}

func (h *health) asked(spec *eth.Spec, slot phase0.Slot, requests []signer.Request) {
	// Some clients do not ask before the attestation is due, however early the block came.
	left := max(0, time.Until(spec.Start(slot).Add(spec.Due(slot).Attestation)))
	due := time.Now().Add(left + spec.Scale(timing.ClientLate))
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.votes == nil {
		h.votes = map[int]lastVote{}
	}
	for _, request := range requests {
		before, known := h.votes[request.Validator]
		h.votes[request.Validator] = lastVote{due: due, overdue: known && !before.signed}
	}
}

func (h *health) attested(validator int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if v, known := h.votes[validator]; known && !v.signed {
		h.votes[validator] = lastVote{due: v.due, signed: true, late: time.Now().After(v.due)}
	}
}

func (h *health) selected() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lastSelected = time.Now()
}

func (h *health) heldWrongKey(key tbls.PublicKey) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.wrongKey, h.wrongKeyAt = key, time.Now()
}

func (h *health) refused(kind Kind, reason string) {
	if kind == aggregate || kind == contribution {
		return // A client without selections signs its own proof into these, which is told apart.
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.refusal, h.refusalAt = reason, time.Now()
}

// Health says what is wrong with the client, or is nil. It is fatal if the operator signs nothing for it.
func (s *Server) Health(spec *eth.Spec) (fatal bool, _ error) {
	if s == nil {
		return false, nil
	}
	h := &s.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.absent(spec) {
		return true, errors.New("no validator client is connected to --validator-api")
	}
	// A client does everything at least once an epoch, though not always in the same slot.
	recent := func(t time.Time) bool { return time.Since(t) < 2*time.Duration(spec.SlotsPerEpoch)*spec.SlotDuration }
	var signed, unsigned, late int
	for _, v := range h.votes {
		switch {
		case !recent(v.due):
		case v.late:
			late++
		case v.signed:
			signed++
		case v.overdue || time.Now().After(v.due):
			unsigned++
		}
	}
	fatal = unsigned > 0 && signed+late == 0
	switch all := signed + late + unsigned; {
	case recent(h.wrongKeyAt):
		return fatal, fmt.Errorf("the validator client has the wrong key shares: %.12s… is %s",
			h.wrongKey, s.whose(h.wrongKey))
	case recent(h.refusalAt):
		return fatal, fmt.Errorf("the validator client signed something else: %s", h.refusal)
	case unsigned > 0:
		return fatal, fmt.Errorf("the validator client has not signed the last attestation of %d of %d validators, "+
			"and may lack their key shares", unsigned, all)
	case late > 0:
		return false, fmt.Errorf("the validator client was late with the last attestation of %d of %d validators",
			late, all)
	case signed > 0 && !recent(h.since) && !recent(h.lastSelected):
		return false, errors.New("the validator client asks for no selection proofs, " +
			"so it takes no part in aggregation")
	}
	return false, nil
}

func (s *Server) whose(key tbls.PublicKey) string {
	if _, whole := s.byKey[key]; whole {
		return "a validator's whole key, which can get it slashed"
	}
	for _, validator := range s.config.Validators {
		if operator := slices.Index(validator.Shares, key); operator >= 0 {
			return fmt.Sprintf("operator %d's", operator)
		}
	}
	return "not of this cluster, or from before a reshare"
}
