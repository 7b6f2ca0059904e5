package cluster

import (
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/userfile"
)

func TestMoveSaysWhenFewerMayBeDown(t *testing.T) {
	for _, c := range []struct {
		holders, threshold, operators int
		want                          string
	}{
		{4, 3, 4, ""}, {5, 4, 5, ""}, {7, 5, 7, ""}, {3, 2, 4, ""}, {6, 4, 7, ""}, {6, 5, 6, ""}, {4, 2, 4, ""},
		{6, 4, 6, "only 1 may be down at a time, where Charon bore 2; that takes 7 operators here\n"},
		{9, 6, 9, "only 2 may be down at a time, where Charon bore 3; that takes 10 operators here\n"},
	} {
		origin := Origin{Software: Charon, Threshold: userfile.Uint(c.threshold), Holders: make([]Holder, c.holders)}
		if _, got, _ := strings.Cut(origin.describe(make([]Operator, c.operators)), "Take note      "); got != c.want {
			t.Errorf("from %d of %d to %d operators: %q", c.threshold, c.holders, c.operators, got)
		}
	}
}
