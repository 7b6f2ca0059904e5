package duties

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// horizon is how many slots ahead of its clock an operator listens to the others.
func horizon(spec *eth.Spec) phase0.Slot { return phase0.Slot(2 * spec.SlotsPerEpoch) }

// earlierRun is the slots in which this operator may have spoken before it was restarted: those
// before silentBefore, and the last few before recordedBefore.
type earlierRun struct{ silentBefore, recordedBefore phase0.Slot }

func newEarlierRun(spec *eth.Spec, recorded phase0.Slot) earlierRun {
	run := earlierRun{recorded + 1, recorded + 1}
	// Past the horizon, the clock was wrong then or is wrong now. If it was wrong then, nobody was
	// listening, and to sit out every slot up to the record could take years.
	if now := spec.CurrentSlot(); recorded > now+horizon(spec) {
		run.silentBefore = now + 2
	}
	return run
}

// covers reports whether this operator may have forgotten what it said in the slot. To speak again
// would make it Byzantine.
func (r earlierRun) covers(slot phase0.Slot) bool {
	return slot < r.silentBefore || slot < r.recordedBefore && r.recordedBefore <= slot+longestLife+1
}

// slotRecord is the note on disk of the slots in whose consensus this operator may speak.
type slotRecord struct {
	signer Signer
	// earlier is set before there is a spec.
	earlier earlierRun

	mu            sync.Mutex
	writtenBefore phase0.Slot
	// failure is read without the mutex, which a slow disk can hold for long.
	failure atomic.Pointer[error]
}

// write returns once the slot is on disk.
func (r *slotRecord) write(slot phase0.Slot) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if slot < r.writtenBefore {
		return nil
	}
	err := r.signer.RecordSlot(slot)
	if r.failure.Store(&err); err == nil {
		r.writtenBefore = slot + 1
	}
	return err
}

// problem is the error of the last write, or nil.
func (r *slotRecord) problem() error {
	if err := r.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// watchClock fails if the clock is set far back. No slot is ever started twice, so the node would
// idle until the clock is where it was. A restart resumes at once.
func watchClock(ctx context.Context, spec *eth.Spec) error {
	for newest := spec.CurrentSlot(); await.Sleep(ctx, spec.SlotDuration); {
		now := spec.CurrentSlot()
		if now+horizon(spec) < newest {
			return fmt.Errorf("the clock was set back from slot %d to slot %d, so check it and start dvnode again",
				newest, now)
		}
		newest = max(newest, now)
	}
	return nil
}
