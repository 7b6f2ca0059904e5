// Package ceremony takes data directories through a key ceremony together: the first one of a cluster,
// or a reshare. Package dkg has the cryptography. This package sees to it that a crash at any point
// loses no key, and never leaves two sets of shares able to sign:
//
//	exchange slashing history → make keys → put them on disk → all confirm that
//	→ retire the old shares → all confirm that → sign the deposits → sign the cluster file → switch over
//
// A signature on the cluster file thus vouches for every step before it, and whoever holds all the
// signatures can switch over alone. See abandon.go for when a reshare may be given up for another.
package ceremony

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// How long a participant stays after its own part is over, in case another has missed its last message.
const (
	lingerFinished = 20 * time.Second
	lingerStopped  = 3 * time.Second
)

// Config is one participant's part in a ceremony.
type Config struct {
	Plan    *Plan
	Dir     *datadir.Dir
	Options datadir.Options
	// Abandon gives up a ceremony that this directory has committed to. A pledge may still forbid it.
	Abandon bool
	// Timeout is the longest wait for the others at any one step.
	Timeout time.Duration

	// Bring opens what this participant has of the plan's Origin. A newcomer has no shares.
	Bring func(ctx context.Context, self int) ([]tbls.SecretKey, slashing.History, error)
	// Confirm asks the user, once all that can be checked alone has been.
	Confirm func(self int) error
	Connect func(self int, receive func(from int, message []byte)) (Link, error)
	Say     func(line string)
}

// Outcome is what a ceremony left in the directory.
type Outcome struct {
	Cluster     cluster.Hash
	Member      *datadir.Member // nil for a helper
	DepositData string          // the file's path, if there are new validators
	// Unconfirmed names the participants that were not seen to finish.
	Unconfirmed []string
}

type run struct {
	Config
	participants []cluster.Operator
	self         int
	journal      journal
	// requireEndorsements means that approvals by identity are never to count for the new keys.
	requireEndorsements bool

	// What this participant brings from the previous cluster, if it was in it.
	old        *datadir.Member
	oldShares  []tbls.SecretKey // nil if they are in a remote signer
	oldHistory slashing.History
	// gaps says that in a move, some mover brought no history of some validator.
	gaps bool
}

// Run takes part in a ceremony, or takes it up where an earlier run left it.
func Run(ctx context.Context, config Config) (Outcome, error) {
	r, err := newRun(config)
	if err != nil {
		return Outcome{}, err
	}
	var outcome Outcome
	finished := r.resumes() && r.journal.finished()
	if finished {
		if outcome, err = r.settle(); err == nil {
			r.Say("The ceremony has finished here already. Staying a moment for any operator that missed its end.")
		}
	} else if err = r.prepare(ctx); err == nil {
		err = r.Confirm(r.self)
	}
	if err != nil {
		return Outcome{}, err
	}
	m := newMesh(r.Plan, r.self, r.Timeout, r.Say)
	link, err := r.Connect(r.self, m.receive)
	if err != nil {
		return Outcome{}, err
	}
	defer link.Close()
	m.connect(link)
	if !finished {
		if outcome, err = r.attempts(ctx, m); err != nil {
			return Outcome{}, r.stop(ctx, m, err)
		}
	}
	for _, i := range m.leave(ctx, kindFinished, slices.Concat(r.journal.Signatures...), lingerFinished) {
		outcome.Unconfirmed = append(outcome.Unconfirmed, r.participants[i].Name)
	}
	return outcome, nil
}

func newRun(config Config) (r *run, err error) {
	r = &run{Config: config, participants: config.Plan.Participants()}
	own := r.Dir.Identity.Public()
	r.self = slices.IndexFunc(r.participants, func(o cluster.Operator) bool { return o.Identity == own })
	if r.self < 0 {
		return nil, fmt.Errorf("the identity in %s, %s, has no part in this %s; check the data directory and the file",
			r.Dir.Path, cluster.Fingerprint(own), r.Plan.noun())
	}
	if r.journal, err = readJournal(r.Dir.Path); err != nil {
		return nil, err
	}
	if r.journal.Step == signed && !r.resumes() { // before this ceremony's journal replaces it
		_, err = r.settle()
	}
	return r, err
}

// resumes reports whether the journal is of this ceremony.
func (r *run) resumes() bool { return r.journal.Plan == r.Plan.Hash() }

func (r *run) isOperator() bool { return r.self < len(r.Plan.Operators) }

// attempts tries until no participant restarts in between.
func (r *run) attempts(ctx context.Context, m *mesh) (Outcome, error) {
	const maxDisagreements = 5
	disagreements := map[twoFacedError]int{}
	for range maxRestarts {
		signatures, err := r.attempt(ctx, m)
		if early, ok := errors.AsType[*finishedError](err); ok {
			signatures, err = r.signaturesFrom(early)
		}
		if err == nil {
			return r.finish(signatures)
		}
		if !errors.Is(err, errRestart) {
			return Outcome{}, err
		}
		if faces, ok := errors.AsType[*twoFacedError](err); ok {
			if disagreements[*faces]++; disagreements[*faces] == maxDisagreements {
				return Outcome{}, stopf("%s and %s keep hearing from different runs of %s; "+
					"check that it runs only once",
					m.names[r.self], m.names[faces.witness], m.names[faces.suspect])
			}
		}
		r.Say(fmt.Sprintf("A participant has restarted, so the ceremony begins again (word came from %s).",
			m.restartedBy()))
	}
	return Outcome{}, stopf("the ceremony was begun again %d times, last by %s; mend that operator, and run it again",
		maxRestarts, m.restartedBy())
}

// attempt returns every operator's signature on the new cluster file.
func (r *run) attempt(ctx context.Context, m *mesh) ([][]byte, error) {
	s, err := m.meet(ctx, r.Dir.Identity, r.participants)
	if err != nil {
		return nil, err
	}
	r.Say(fmt.Sprintf("All %d participants are here.", len(r.participants)))
	resume, dealers, err := r.compareStates(ctx, s)
	if err != nil {
		return nil, err
	}
	history, err := r.exchangeHistory(ctx, s)
	if err != nil {
		return nil, err
	}
	var keys datadir.Keys
	if resume {
		r.Say("All have the keys of an earlier run on disk, so the ceremony goes on with those.")
		keys, err = r.loadKeys(ctx)
	} else if keys, err = r.makeKeys(ctx, s, dealers); err == nil {
		err = r.stage(ctx, keys)
	}
	if err != nil {
		return nil, err
	}
	if err := r.confirm(ctx, s); err != nil {
		return nil, err
	}
	r.Say("Every operator has its new shares on disk.")
	if err := r.commit(history); err != nil {
		return nil, err
	}
	if err := r.confirm(ctx, s); err != nil {
		return nil, err
	}
	if err := r.signDeposits(ctx, s, keys); err != nil {
		return nil, err
	}
	return r.signCluster(ctx, s)
}

// confirm returns once every participant has come this far, with the same cluster.
func (r *run) confirm(ctx context.Context, s *session) error {
	hashes, err := s.Broadcast(ctx, r.journal.Cluster[:])
	for i, hash := range hashes {
		if !bytes.Equal(hash, r.journal.Cluster[:]) {
			return &dkg.Fault{Participant: i, Deed: "arrived at another cluster file"}
		}
	}
	return err
}

// commit is the point of no return.
func (r *run) commit(history slashing.History) error {
	if r.isOperator() && (r.Plan.Previous != nil || r.Plan.Origin != nil) {
		if err := r.Dir.Import(r.Plan.Network, history, time.Now()); err != nil {
			return err
		}
	}
	if err := r.floor(); err != nil {
		return err
	}
	staged, err := r.staged()
	if staged != nil && r.requireEndorsements {
		err = staged.RequireEndorsements()
	}
	if err != nil {
		return err
	}
	if r.journal.releasePledge(); r.isOperator() {
		err = r.record(committed)
	} else {
		err = r.pledge()
	}
	if err != nil || r.old == nil {
		return err
	}
	return r.Dir.Retire(r.old, datadir.Reshared)
}

// stop tells the others of a failure that is theirs too, and returns it in the user's words.
func (r *run) stop(ctx context.Context, m *mesh, err error) error {
	if fault, ok := errors.AsType[*dkg.Fault](err); ok {
		err = stopf("%s %s; run the ceremony again once that operator is mended or replaced",
			m.names[fault.Participant], fault.Deed)
	}
	if _, ok := errors.AsType[*stopError](err); ok {
		m.leave(ctx, kindStopped, []byte(err.Error()), lingerStopped)
	} else if _, ok := errors.AsType[*stoppedError](err); ok {
		m.leave(ctx, kindStopped, nil, 0)
	}
	if r.old != nil && r.old.CheckNotRetired() != nil {
		r.Say("The old shares here are retired, so this operator signs nothing until a reshare has finished.")
	}
	return err
}
