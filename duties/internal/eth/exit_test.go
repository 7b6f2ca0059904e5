package eth_test

import (
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
)

func TestRecentExitKeepsCapellasDomain(t *testing.T) {
	spec := ethtest.Spec(t, time.Unix(0, 0), ethtest.Values())
	_, old, _ := spec.Exit(7)
	recent, err := spec.ExitMessage(&phase0.VoluntaryExit{Epoch: 50, ValidatorIndex: 7})
	if err != nil || recent.Domain != old.Domain || recent.Fork != old.Fork || recent.ObjectRoot == old.ObjectRoot {
		t.Errorf("got %+v, %v", recent, err)
	}
}

func TestOldestExitEpochFollowsForksAndBlobLimits(t *testing.T) {
	values := ethtest.Values()
	values["BLOB_SCHEDULE"] = []phase0.Epoch{20, 4}
	spec := ethtest.Spec(t, time.Unix(0, 0), values)
	for now, want := range map[phase0.Epoch]phase0.Epoch{3: 0, 4: 4, 9: 4, 10: 10, 19: 10, 99: 20} {
		if got := spec.OldestExitEpoch(now); got != want {
			t.Errorf("in epoch %d: %d, not %d", now, got, want)
		}
	}
}
