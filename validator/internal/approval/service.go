package approval

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// logPause keeps an operator who approves without end from filling the log.
const logPause = 5 * time.Second

// Chain is the beacon nodes, as package duties presents them.
type Chain interface {
	Validator(validator int) (phase0.ValidatorIndex, apiv1.ValidatorState)
	ExitEpochs() (oldest, newest phase0.Epoch, err error)
	DatedExitMessage(*phase0.VoluntaryExit) (*signer.Message, error)
	SubmitDatedExit(context.Context, *phase0.SignedVoluntaryExit) error
	// ExitMessage and SubmitExit are for the exit with Capella's epoch.
	ExitMessage(validator int) (*signer.Message, error)
	SubmitExit(ctx context.Context, validator int, signature phase0.BLSSignature) error
}

// Signer holds this operator's key shares.
type Signer interface {
	Sign(context.Context, []signer.Request) []signer.Result
	Combine([]signer.Partial) []signer.Combined
}

// Config is what a Service needs from the start.
type Config struct {
	Member   *datadir.Member
	Signer   Signer
	Endorser signer.Endorser
	// Clock returns nil until a beacon node has answered.
	Clock  func() *signer.Chain
	Logger *slog.Logger
}

// Service is a running node's part: it passes approvals on, keeps the settings in force, and has
// exits and deposits signed. Its methods may be called concurrently.
type Service struct {
	config   Config
	syncer   syncer
	executor *executor

	ledger           atomic.Pointer[Ledger]
	changes, signing atomic.Pointer[report]
}

// report is how one half of the work stands.
type report struct {
	lines   []string
	problem error
}

// NewService reads the data directory's approvals and signatures.
func NewService(config Config) (*Service, error) {
	store, err := Open(config.Member)
	if err != nil {
		return nil, err
	}
	s := &Service{config: config}
	s.syncer = syncer{store: store, inbox: newInbox(len(store.votes), config.Logger), declares: true}
	s.ledger.Store(store.clone())
	s.changes.Store(&report{lines: store.DescribeChanges()})
	s.signing.Store(new(report))
	s.executor, err = newExecutor(config)
	return s, err
}

// KeyOf returns the Key that signs with an endorser until ctx ends.
func KeyOf(ctx context.Context, endorser signer.Endorser) Key {
	return func(statement []byte) ([]byte, error) {
		endorsement, err := endorser.Endorse(ctx, statement)
		if err != nil {
			return nil, fmt.Errorf("cannot endorse an approval with this operator's key share: %w", err)
		}
		return endorsement, nil
	}
}

// Run works until ctx ends. Exits and deposits have their own goroutine, so that no beacon node can
// keep the node from hearing of a new fee recipient.
func (s *Service) Run(ctx context.Context, network Network, chain Chain) {
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() {
		s.repeat(ctx, &s.signing, func() (report, time.Duration) {
			return s.executor.step(ctx, s.ledger.Load(), network, chain)
		})
	})
	key := KeyOf(ctx, s.config.Endorser)
	s.markIfStrict(s.ledger.Load())
	s.repeat(ctx, &s.changes, func() (report, time.Duration) { return s.sync(network, key), tick })
}

func (s *Service) sync(network Network, key Key) report {
	r := report{s.changes.Load().lines, s.syncer.step(network, key)}
	before, now := s.ledger.Load(), s.syncer.store.Ledger
	if now.Digest() == before.Digest() {
		return r
	}
	s.ledger.Store(now.clone())
	r.lines = now.DescribeChanges()
	if !before.strict {
		s.markIfStrict(now)
	}
	if now.InForce().Timestamp != before.InForce().Timestamp {
		s.config.Logger.Info("a threshold of operators has approved new settings",
			"settings", strings.Join(shorten(now.DescribeSettings()), "; "))
	}
	return r
}

// markIfStrict leaves a mark beside the keys, so that the ledger stays strict even if its file is lost.
func (s *Service) markIfStrict(l *Ledger) {
	if !l.strict || s.config.Member.EndorsementsRequired() {
		return
	}
	s.config.Logger.Info("every operator endorses its approvals, so those by an identity file alone no longer count")
	if err := s.config.Member.RequireEndorsements(); err != nil {
		s.config.Logger.Warn("cannot note that beside the keys, so do not delete the folder approvals", "cause", err)
	}
}

// repeat keeps the report of each step, logs the lines that are new, and rests for as long as the step says.
func (s *Service) repeat(ctx context.Context, latest *atomic.Pointer[report], step func() (report, time.Duration)) {
	var logged []string
	var quietUntil time.Time
	for {
		r, rest := step()
		latest.Store(&r)
		if !slices.Equal(r.lines, logged) && !time.Now().Before(quietUntil) {
			for _, line := range r.lines {
				if !slices.Contains(logged, line) {
					s.config.Logger.Info(line)
				}
			}
			logged, quietUntil = r.lines, time.Now().Add(logPause)
		}
		select {
		case <-time.After(rest):
		case <-ctx.Done():
			return
		}
	}
}

// Receive takes a gossip payload, and never blocks.
func (s *Service) Receive(from int, payload []byte) {
	switch {
	case len(payload) == 0:
	case payload[0] == kindRecords:
		s.syncer.inbox.put(from, payload[1:])
	case payload[0] >= kindSignatures && payload[0] < kindOf(purposes):
		s.executor.collectors[payload[0]-kindSignatures].inbox.put(from, payload[1:])
	}
}

// Digest is for the heartbeat.
func (s *Service) Digest() Digest { return s.ledger.Load().Digest() }

// Settings returns a validator's present settings, graffiti aside.
func (s *Service) Settings(validator int) duties.Settings {
	return s.ledger.Load().settings(validator, time.Now(), s.config.Clock)
}

// Upgraded reports whether every operator has declared that it runs this release or a later one. It
// never turns false again.
func (s *Service) Upgraded() bool { return s.ledger.Load().strict }

// InForce returns the settings that the operators last agreed on.
func (s *Service) InForce() cluster.Settings { return s.ledger.Load().InForce() }

// Pending has a line for each change, exit and deposit that is under way. The error says what this node
// cannot do for them.
func (s *Service) Pending() ([]string, error) {
	changes, signing := s.changes.Load(), s.signing.Load()
	return slices.Concat(changes.lines, signing.lines), cmp.Or(changes.problem, signing.problem)
}
