package quorum

import (
	"slices"
	"testing"
)

func TestThresholds(t *testing.T) {
	for g, want := range map[Group][4]int{
		4: {2, 3, 3, 3}, 5: {2, 3, 4, 4}, 6: {2, 3, 4, 5}, 7: {3, 5, 5, 5}, 10: {4, 7, 7, 7}, 12: {4, 7, 8, 9},
		13: {5, 9, 9, 9},
	} {
		if got := [4]int{g.OneCorrect(), g.MostlyCorrect(), g.Quorum(), g.Responsive()}; got != want {
			t.Errorf("n=%d: f+1, 2f+1, q, n-f are %v, want %v", g, got, want)
		}
	}
}

func TestQuorumIsTheSmallestThatSharesACorrectReplica(t *testing.T) {
	for g := Group(MinReplicas); g <= MaxReplicas; g++ {
		n, f, q := g.All(), g.Faults(), g.Quorum()
		if 3*f >= n || 3*(f+1) < n || 2*q-n <= f || 2*(q-1)-n > f || q > g.Responsive() {
			t.Errorf("n=%d: f=%d, q=%d", n, f, q)
		}
	}
}

func TestCheck(t *testing.T) {
	for _, c := range []struct {
		g    Group
		self int
		ok   bool
	}{{4, 0, true}, {64, 63, true}, {3, 0, false}, {65, 0, false}, {4, 4, false}, {4, -1, false}} {
		if err := c.g.Check(c.self); (err == nil) != c.ok {
			t.Errorf("member %d of %d: %v", c.self, c.g, err)
		}
	}
}

func TestTallyCountsEachReplicasFirstVote(t *testing.T) {
	var tally Tally[string]
	tally.Add(63, "a")
	tally.Add(1, "b")
	if tally.Add(63, "a") || tally.Add(1, "a") {
		t.Error("a second vote counted")
	}
	if value, ok := tally.Reached(2); ok {
		t.Errorf("%q has two votes", value)
	}
	tally.Add(0, "a")
	value, _ := tally.Reached(2)
	if voters := slices.Collect(tally.For(value).Members()); !slices.Equal(voters, []int{0, 63}) ||
		tally.Voted().Len() != 3 {
		t.Errorf("%q has the votes of %v", value, voters)
	}
}

// refuser finds no signature, and blames replica 0 if it can.
type refuser struct{ calls int }

func (r *refuser) Combine(_ []byte, shares map[int][]byte) ([]byte, []int) {
	if r.calls++; shares[0] != nil {
		return nil, []int{0}
	}
	return nil, nil
}

func TestSharesAreCombinedAgainOnlyForANewReplica(t *testing.T) {
	var shares Shares
	var keys refuser
	for _, replica := range []int{0, 1, 2, 0, 0, 3, 3, 0, 1} {
		if shares.Add(replica, []byte{1}); shares.Ready(4) {
			shares.Combine(&keys, nil)
		}
	}
	if keys.calls != 2 {
		t.Errorf("combined %d times, want 2", keys.calls)
	}
}
