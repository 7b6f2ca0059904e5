// Package doppelganger keeps keys that were split from signing while their originals still run.
//
// A node holds all signing until the chain has heard nothing from the validators for two whole
// epochs, or until so many operators have finished such a watch that a correct one is among them.
// A restored node needs a threshold of them: a correct operator that a reshare left out has watched too.
package doppelganger

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const (
	watchedEpochs = 2
	tick          = 250 * time.Millisecond
)

// State is what an operator tells the others in its heartbeat.
type State struct {
	// Signing is since when it has been free to sign, and zero while it is not.
	Signing time.Time `json:"signing,omitzero"`
	// Watched says that this rests on a finished watch, and not on the watch being turned off.
	Watched bool `json:"watched,omitempty"`
}

// Config is what a Watch needs.
type Config struct {
	DataDir   string
	Operators int
	// Enabled asks for a watch. A sighting that stands holds the node even without.
	Enabled bool
	// AfterRestore allows the watch that [Restored] asks for.
	AfterRestore bool
	// Clock returns nil until a beacon node has answered.
	Clock func() *signer.Chain
	// Live returns the validators that the chain has heard from in the present epoch or the one before.
	Live func(context.Context, phase0.Epoch) ([]phase0.ValidatorIndex, error)
	// Peers returns the state of each other operator, as far as it is known.
	Peers  func() []State
	Logger *slog.Logger
}

// Watch decides when a node may first sign. Its methods may be called concurrently with Run.
type Watch struct {
	config  Config
	outlook atomic.Pointer[outlook]

	record   record
	unsaved  bool
	progress *progress
}

type outlook struct {
	State
	hold    error
	finding status.Finding
	// watching is a hold that is no fault, and watchEnded is when the last one was over.
	watching   bool
	watchEnded time.Time
	// ends is when the watch under way is due to end, or zero.
	ends time.Time
}

// progress is how far a watch under way has come.
type progress struct {
	// first is the first epoch that began after it did. The one before may hold the old client's last votes.
	first phase0.Epoch
	// counted is the first epoch since which the beacon node has answered without a long gap.
	counted           phase0.Epoch
	answered, nextAsk time.Time
	ends              time.Time
	problem           error
	// stalled says that the problem has lasted too long for the watch to count.
	stalled bool
}

// New reads how an earlier watch ended.
func New(config Config) (*Watch, error) {
	r, err := read(config.DataDir)
	config.Enabled = config.Enabled || config.AfterRestore && r.Restored
	w := &Watch{config: config, record: r}
	w.outlook.Store(new(outlook))
	w.conclude()
	return w, err
}

// Hold returns why nothing may be signed, or nil. It names no host or file, since peers are told it.
func (w *Watch) Hold() error { return w.outlook.Load().hold }

// WatchedSince reports whether a watch was under way at any moment since then. One that has stalled, or
// has a sighting, is a fault and does not count.
func (w *Watch) WatchedSince(then time.Time) bool {
	o := w.outlook.Load()
	return o.watching || o.watchEnded.After(then) || o.Watched && o.Signing.After(then)
}

// Ends returns when the watch under way is due to end, or nil.
func (w *Watch) Ends() *time.Time {
	if o := w.outlook.Load(); o.watching && !o.ends.IsZero() {
		return new(o.ends)
	}
	return nil
}

// State is for the heartbeat.
func (w *Watch) State() State { return w.outlook.Load().State }

// Finding explains a hold to the operator, if there is one.
func (w *Watch) Finding() (status.Finding, bool) {
	o := w.outlook.Load()
	return o.finding, o.hold != nil
}

// Run returns when the node may sign and that is on disk, or when ctx ends.
func (w *Watch) Run(ctx context.Context) {
	for w.Hold() != nil || w.unsaved {
		w.step(ctx)
		select {
		case <-time.After(tick):
		case <-ctx.Done():
			return
		}
	}
}

func (w *Watch) step(ctx context.Context) {
	if w.record.Sighting != nil && !w.unsaved {
		if r, err := read(w.config.DataDir); err == nil && r.Sighting == nil {
			w.config.Logger.Info("the doppelganger sighting was cleared")
			w.record = r
		}
	}
	retrying := w.unsaved
	if w.record.Finished.IsZero() && !w.followPeers() && w.record.Sighting == nil && w.config.Enabled {
		w.observe(ctx)
	}
	if w.unsaved {
		err := w.record.write(w.config.DataDir)
		if w.unsaved = err != nil; w.unsaved && !retrying {
			w.config.Logger.Error("cannot record how the doppelganger watch ended", "cause", err)
		}
	}
	w.conclude()
}

// followPeers ends the watch if the cluster may be signing already, because its signatures would
// look like anyone else's. It sets a sighting aside only if that was so before the sighting.
func (w *Watch) followPeers() bool {
	signing, watched := 0, 0
	for _, peer := range w.config.Peers() {
		if seen := w.record.Sighting; peer.Signing.IsZero() || seen != nil && peer.Signing.After(seen.Time) {
			continue
		}
		if signing++; peer.Watched {
			watched++
		}
	}
	switch group := quorum.Group(w.config.Operators); {
	case watched >= group.OneCorrect() && (!w.record.Restored || signing >= group.Quorum()):
		w.finish(fmt.Sprintf("%d other operators have finished theirs", watched))
	case signing >= group.Quorum():
		// They sign without this node, so there is nothing left to protect, and no watch to record.
		w.config.Logger.Warn("skipping the doppelganger watch, because enough operators sign without one")
		w.config.Enabled, w.unsaved, w.record = false, w.record.Sighting != nil || w.record.Restored, record{}
	default:
		return false
	}
	return true
}

func (w *Watch) finish(because string) {
	w.config.Logger.Info("the doppelganger watch is over: " + because)
	w.record, w.unsaved, w.progress = record{Finished: time.Now().UTC()}, true, nil
}

// observe asks the beacon node about the watched epochs, in the middle of each slot.
func (w *Watch) observe(ctx context.Context) {
	chain, now := w.config.Clock(), time.Now()
	if chain == nil {
		return
	}
	slot, epochLength := chain.SlotDuration, chain.SlotDuration*time.Duration(chain.SlotsPerEpoch)
	elapsed := now.Sub(chain.Genesis)
	epoch := phase0.Epoch(max(0, elapsed) / epochLength)
	if w.progress == nil {
		w.progress = &progress{first: epoch + 1, counted: epoch + 1, answered: now}
		if elapsed < 0 {
			w.progress = &progress{answered: chain.Genesis, nextAsk: chain.Genesis.Add(slot / 2)}
		}
		w.config.Logger.Info("watching for the keys' use elsewhere before signing anything",
			"first_epoch", uint64(w.progress.first), "epochs", watchedEpochs)
	}
	v := w.progress
	v.ends = chain.Genesis.Add(time.Duration(v.counted+watchedEpochs)*epochLength + slot + slot/2)
	if now.Before(v.nextAsk) {
		return
	}
	v.nextAsk = chain.Genesis.Add((elapsed + slot/2).Truncate(slot) + slot/2)

	ctx, cancel := context.WithTimeout(ctx, slot)
	defer cancel()
	var problem error
	for asked := max(v.first+1, epoch) - 1; asked <= epoch; asked++ {
		live, err := w.config.Live(ctx, asked)
		if problem = errors.Join(problem, err); len(live) > 0 {
			w.sight(&sighting{time.Now().UTC(), userfile.Uint(asked), userfile.Uint(len(live)), userfile.Uint(live[0])})
			return
		}
	}
	// A beacon node that was away may have missed the votes, and then says that there were none.
	gap := now.Sub(v.answered) > max(epochLength/4, 7*slot/2)
	if gap {
		v.counted = max(v.counted, epoch+1)
	}
	if v.problem, v.stalled = problem, gap && problem != nil; problem != nil {
		return
	}
	// The last votes of an epoch are sure to be seen only with the next one's first block.
	if v.answered = now; elapsed >= time.Duration(v.counted+watchedEpochs)*epochLength+slot {
		w.finish(fmt.Sprintf("nobody used the keys in epochs %d and %d", v.counted, v.counted+watchedEpochs-1))
	}
}

func (w *Watch) sight(seen *sighting) {
	if !w.followPeers() { // They may have finished while the beacon node answered.
		w.record, w.unsaved, w.progress = record{Sighting: seen, Restored: w.record.Restored}, true, nil
	}
}

func (w *Watch) conclude() {
	o := &outlook{finding: status.Finding{Level: status.Warn, Key: status.KeyWatch}}
	switch v := w.progress; {
	case w.record.Sighting != nil:
		o.hold = fmt.Errorf("nothing is signed because the doppelganger watch saw that %s", w.record.Sighting)
		o.finding = status.Finding{
			Level: status.Fail, Key: "doppelganger/sighting",
			Remedy: "Stop the client that still has the original keys, for good. " +
				"Then run 'dvnode doppelganger clear', and the node watches again.",
		}
		if w.record.Restored {
			o.finding.Remedy = "This node was restored, so ask the other operators who is signing. " +
				"If there has been a reshare or a combine since the backup, never use these keys. " +
				"Only if there has been none, and the votes are this cluster's own, " +
				"restart the node with --doppelganger=false and run 'dvnode doppelganger clear'."
		}
	case !w.record.Finished.IsZero():
		o.State = State{Signing: w.record.Finished, Watched: true}
	case !w.config.Enabled:
		o.Signing = time.Now().UTC()
	case v == nil || v.problem != nil:
		o.hold = errors.New("nothing is signed before the doppelganger watch, " +
			"which waits for a beacon node to tell whether the validators are live")
		o.finding.Remedy = "An epoch counts only if a beacon node answers throughout it."
		if v != nil {
			o.finding.Remedy += " The last attempt failed: " + status.Sentence(v.problem) + "."
		}
		if v != nil && v.stalled {
			o.finding.Level, o.finding.Key = status.Fail, "doppelganger/stalled"
			o.finding.Remedy += " Teku answers only with --beacon-liveness-tracking-enabled=true."
		}
	default:
		o.hold = fmt.Errorf("%s has covered epochs %d and %d",
			status.ProblemWatching, v.counted, v.counted+watchedEpochs-1)
		o.ends = v.ends
		o.finding.Remedy = "Keep the original keys stopped, and wait. A restart begins the watch again."
	}
	if o.hold != nil {
		o.finding.Text = o.hold.Error()
	}
	before := w.outlook.Load()
	o.watching, o.watchEnded = o.hold != nil && o.finding.Key == status.KeyWatch, before.watchEnded
	if before.watching && !o.watching {
		o.watchEnded = time.Now()
	}
	w.outlook.Store(o)
}
