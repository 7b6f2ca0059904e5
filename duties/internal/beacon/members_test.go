package beacon

import (
	"slices"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

func TestSyncSeatsAreThoseOfTheNextBlockAndHaveKeys(t *testing.T) {
	const lastOfPeriod = 63
	p, ctx := running(t, chainIn(t, lastOfPeriod, 0).URL), t.Context()
	seats := must(p.SyncSubcommittees(ctx, lastOfPeriod))
	all := slices.Concat(seats[0], seats[1], seats[2], seats[3])
	keys, found := must(p.PublicKeys(ctx, all)), 0
	for _, duty := range must(p.SyncMembers(ctx, p.Spec().EpochOf(lastOfPeriod+1),
		slices.Compact(slices.Sorted(slices.Values(all))))).Duties {
		for _, seat := range duty.ValidatorSyncCommitteeIndices {
			if found++; all[seat] != duty.ValidatorIndex || keys[all[seat]] != duty.PubKey {
				t.Errorf("seat %d has validator %d with key %s, want validator %d", seat, all[seat], keys[all[seat]],
					duty.ValidatorIndex)
			}
		}
	}
	if found != 32 {
		t.Errorf("%d seats were confirmed", found)
	}
	if _, err := p.PublicKeys(ctx, []phase0.ValidatorIndex{1 << 40}); err == nil {
		t.Error("a validator that does not exist has a key")
	}
}
