package doppelganger

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	slot  = 12 * time.Second
	epoch = 32 * slot
)

// scene is one of four operators, with a chain whose genesis is half an epoch away.
type scene struct {
	*Watch
	t       *testing.T
	dir     string
	genesis time.Time
	stop    func()

	mu    sync.Mutex
	live  map[phase0.Epoch]bool
	down  bool
	peers []State
}

func play(t *testing.T, script func(*scene)) {
	synctest.Test(t, func(t *testing.T) {
		genesis := time.Now().Add(epoch / 2)
		s := &scene{t: t, dir: t.TempDir(), genesis: genesis, live: map[phase0.Epoch]bool{}, stop: func() {}}
		defer func() { s.stop() }()
		script(s)
	})
}

func (s *scene) set(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *scene) until(epochs float64) {
	time.Sleep(time.Until(s.genesis.Add(time.Duration(epochs * float64(epoch)))))
}

func (s *scene) restart(enabled bool) {
	s.stop()
	watch, err := New(Config{
		DataDir: s.dir, Operators: 4, Enabled: enabled, AfterRestore: enabled,
		Logger: slog.New(slog.DiscardHandler),
		Clock:  func() *signer.Chain { return &signer.Chain{Genesis: s.genesis, SlotDuration: slot, SlotsPerEpoch: 32} },
		Peers:  func() (peers []State) { s.set(func() { peers = s.peers }); return peers },
		Live: func(_ context.Context, asked phase0.Epoch) (live []phase0.ValidatorIndex, err error) {
			now := phase0.Epoch(time.Since(s.genesis) / epoch)
			if time.Now().Before(s.genesis) || asked > now || asked+1 < now {
				s.t.Errorf("asked about epoch %d in epoch %d", asked, now)
			}
			s.set(func() {
				if s.down {
					err = errors.New("down")
				} else if s.live[asked] {
					live = []phase0.ValidatorIndex{7}
				}
			})
			return live, err
		},
	})
	if err != nil {
		s.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(s.t.Context())
	var running sync.WaitGroup
	running.Go(func() { watch.Run(ctx) })
	s.Watch, s.stop = watch, func() { cancel(); running.Wait() }
}

// want checks the hold at a time in epochs. An empty text means that the node may sign.
func (s *scene) want(epochs float64, text string) {
	s.t.Helper()
	s.until(epochs)
	hold := s.Hold()
	otherHold := (hold == nil) != (text == "") || hold != nil && !strings.Contains(hold.Error(), text)
	if otherHold || s.State().Signing.IsZero() == (hold == nil) {
		s.t.Fatalf("at epoch %v: the hold is %v and the state %v, want %q", epochs, hold, s.State(), text)
	}
}

func (s *scene) peersSign(states ...State) { s.set(func() { s.peers = states }) }

func TestWatchFromBeforeGenesis(t *testing.T) {
	play(t, func(s *scene) {
		s.restart(true)
		s.want(2.02, "epochs 0 and 1")
		s.want(2.06, "")
	})
}

func TestLastVotesOfTheOldClientDoNotCountAndOnlyAFinishedWatchIsKept(t *testing.T) {
	play(t, func(s *scene) {
		s.live[4], s.live[5] = true, true
		s.until(5.01)
		s.restart(true)
		s.want(7.9, "epochs 6 and 7")
		s.restart(true)
		s.want(10, "epochs 8 and 9")
		s.want(10.1, "")
		s.set(func() { s.live[10] = true })
		s.restart(true)
		if s.want(10.1, ""); !s.State().Watched {
			t.Error("the peers are not told")
		}
	})
}

func TestEpochsWithoutAnswersDoNotCount(t *testing.T) {
	play(t, func(s *scene) {
		outage := func(from, to float64) {
			s.until(from)
			s.set(func() { s.down = true })
			s.want(to, "waits for a beacon node")
			s.set(func() { s.down = false })
		}
		s.restart(true)
		outage(0.2, 1.5)
		outage(2.3, 2.4) // too short to matter
		s.want(3.9, "epochs 2 and 3")
		outage(3.95, 4.1)
		s.want(4.2, "")
	})
}

func TestSightingStandsUntilItIsCleared(t *testing.T) {
	play(t, func(s *scene) {
		const seen = "validator 7 was live elsewhere in epoch 1"
		s.restart(true)
		s.until(2.03) // A vote of the last slot shows only now.
		s.set(func() { s.live[1] = true })
		s.want(2.1, seen)
		finished := State{time.Now(), true}
		s.peersSign(finished, finished, finished)
		s.restart(true)
		s.want(5, seen)
		s.restart(false)
		s.want(5.1, seen)
		s.peersSign()
		s.restart(true)
		if err := Clear(s.dir); err != nil {
			t.Fatal(err)
		}
		s.want(8, "epochs 6 and 7")
		s.want(8.1, "")
		if err := Clear(s.dir); err != nil {
			t.Fatal(err)
		}
		s.restart(true)
		s.want(8.1, "")
	})
}

func TestPeersEndTheWatch(t *testing.T) {
	play(t, func(s *scene) {
		finished, off := State{time.Now(), true}, State{time.Now(), false}
		s.peersSign(finished, off, State{})
		s.restart(true)
		s.want(0.1, "epochs 0 and 1")

		s.peersSign(finished, off, off)
		s.want(0.2, "")
		s.peersSign()
		s.restart(true)
		s.want(0.3, "epochs 1 and 2")

		s.peersSign(finished, finished)
		s.want(0.4, "")
		s.peersSign()
		s.restart(true)
		s.want(0.4, "")
	})
}

func TestClusterItselfIsNoSightingToAnOperatorThatHearsOfItLate(t *testing.T) {
	play(t, func(s *scene) {
		finished := State{time.Now(), true}
		s.live[0] = true
		s.restart(true)
		s.want(0.1, "live elsewhere")
		s.restart(true)
		s.peersSign(finished, finished)
		s.want(0.2, "")
	})
}

// A faulty operator and one that a reshare left out both say that they have watched.
func TestOnlyAThresholdOfPeersEndsTheWatchOfARestoredNode(t *testing.T) {
	play(t, func(s *scene) {
		if err := Restored(s.dir, false); err != nil {
			t.Fatal(err)
		}
		finished := State{time.Now(), true}
		s.live[1] = true
		s.peersSign(finished, finished, State{})
		s.restart(true)
		s.want(0.5, "epochs 0 and 1")
		s.want(1.5, "live elsewhere")

		s.peersSign(finished, finished, finished)
		s.want(1.6, "")
		s.peersSign()
		s.restart(true)
		s.want(1.7, "")
	})
}

// A faulty operator signs but denies it, so the watch sees the cluster's own votes.
func TestRestoredNodeIsToldTheWayOutOfASightingThatRecurs(t *testing.T) {
	play(t, func(s *scene) {
		if err := Restored(s.dir, false); err != nil {
			t.Fatal(err)
		}
		s.live[0], s.live[1] = true, true
		s.peersSign(State{Signing: time.Now()}, State{Signing: time.Now()}, State{})
		s.restart(true)
		s.want(0.1, "live elsewhere")
		if finding, _ := s.Finding(); !strings.Contains(finding.Remedy, "--doppelganger=false") {
			t.Errorf("the remedy is: %s", finding.Remedy)
		}
		s.restart(false)
		s.want(0.2, "live elsewhere")
		if err := Clear(s.dir); err != nil {
			t.Fatal(err)
		}
		s.want(0.3, "")
		s.want(1.5, "")
	})
}

func TestOnlyTheWatchItselfExcusesADuty(t *testing.T) {
	play(t, func(s *scene) {
		excused := func(epochs float64, want bool) {
			t.Helper()
			if got := s.WatchedSince(s.genesis.Add(time.Duration(epochs * float64(epoch)))); got != want {
				t.Errorf("a duty of epoch %v: excused is %t", epochs, got)
			}
		}
		s.restart(false)
		excused(-1, false)
		s.live[1] = true
		s.restart(true)
		excused(0.5, true)
		s.want(1.5, "live elsewhere")
		excused(1.4, false)
		if err := Clear(s.dir); err != nil {
			t.Fatal(err)
		}
		s.want(4.2, "")
		excused(4, true)
		excused(4.1, false)
	})
}

func TestAWatchThatCannotEndIsAFault(t *testing.T) {
	play(t, func(s *scene) {
		judged := func(epochs float64, want status.Level) {
			t.Helper()
			s.until(epochs)
			if finding, _ := s.Finding(); finding.Level != want || s.WatchedSince(time.Now()) != (want == status.Warn) {
				t.Errorf("at epoch %v: %+v", epochs, finding)
			}
		}
		s.down = true
		s.restart(true)
		judged(0.2, status.Warn)
		judged(0.4, status.Fail)
		s.set(func() { s.down = false })
		judged(0.5, status.Warn)
	})
}
