package consensus

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/duties/internal/router"
)

func (x *Instance[V]) summarize() {
	x.mu.Lock()
	defer x.mu.Unlock()
	summary, own := x.options.Summary, x.fetching
	if !errors.Is(own.err, ErrNoValue) {
		summary.FetchErr = own.err
	}
	if !own.fetched.IsZero() && x.ctx.Err() == nil {
		summary.Fetching, summary.Deciding = own.fetched.Sub(own.due), time.Since(own.fetched)
	}
}

// explainUndecided finds the likeliest reason why the instance expired.
func (x *Instance[V]) explainUndecided() error {
	x.mu.Lock()
	defer x.mu.Unlock()
	peers, own := x.options.Inbox.Peers, x.fetching
	if len(x.verdicts) == 0 && errors.Is(own.err, ErrNoValue) {
		return own.err
	} else if err := peers.NoQuorum(); err != nil {
		return err
	} else if x.options.Learner {
		return errors.New("this operator had just restarted or could not write to its disk, " +
			"and heard of no decision from the others")
	}
	var reasons, refused []string
	if own.err != nil {
		reasons = append(reasons, own.err.Error())
	} else if own.fetched.IsZero() {
		reasons = append(reasons, "this operator's beacon node did not answer in time")
	}
	silent := peers.Others()
	for _, from := range slices.Sorted(maps.Keys(x.verdicts)) {
		silent &^= 1 << from
		if err := x.verdicts[from]; err != nil {
			refused = append(refused,
				fmt.Sprintf("the proposal of operator %d was not accepted, because %v", from, err))
		}
	}
	if silent != 0 {
		reasons = append(reasons, "no proposal came from "+router.Name(silent))
	}
	if reasons = append(reasons, refused...); len(reasons) == 0 {
		reasons = []string{"their links are too slow, or they reject one another's proposals"}
	}
	return fmt.Errorf("the operators did not agree in time: %s", strings.Join(reasons, "; "))
}
