package duties

import (
	"context"
	"fmt"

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

// restarted reports whether this operator may have forgotten what it said in the slot. To speak
// again would make it Byzantine.
func (e *Engine) restarted(slot phase0.Slot) bool {
	recorded := e.earlier.recordedBefore
	return slot < e.earlier.silentBefore || slot < recorded && recorded <= slot+longestLife+1
}

// watchClock fails if the clock is set far back. No slot is ever started twice, so the node would
// idle until the clock is where it was. A restart resumes at once.
func watchClock(ctx context.Context, spec *eth.Spec) error {
	for newest := spec.CurrentSlot(); await.Sleep(ctx, spec.SlotDuration); {
		now := spec.CurrentSlot()
		if now+horizon(spec) < newest {
			return fmt.Errorf("the clock was set back from slot %d to slot %d, so check it and start dvnode again", newest, now)
		}
		newest = max(newest, now)
	}
	return nil
}

func (e *Engine) recordSlot(slot phase0.Slot) error {
	err := e.config.Signer.RecordSlot(slot)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.recordErr = err
	return err
}
