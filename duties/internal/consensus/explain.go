package consensus

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

func (x *Instance[V]) summarize() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.fetching.summarize(x.ctx, x.options.Summary)
}

func (own fetching) summarize(ctx context.Context, summary *Summary) {
	if !errors.Is(own.err, ErrNoValue) {
		summary.FetchErr = own.err
	}
	if !own.fetched.IsZero() && ctx.Err() == nil {
		summary.Fetching, summary.Deciding = own.fetched.Sub(own.due), time.Since(own.fetched)
	}
}

// explainUndecided finds the likeliest reason why the instance expired.
func (x *Instance[V]) explainUndecided() error {
	x.mu.Lock()
	defer x.mu.Unlock()
	silent := x.options.Inbox.Peers.Others()
	for from := range x.verdicts {
		silent &^= 1 << from
	}
	return explain(x.options, x.fetching, x.verdicts, silent)
}

func explain(options Options, own fetching, verdicts map[int]error, silent quorum.Set) error {
	if len(verdicts) == 0 && errors.Is(own.err, ErrNoValue) {
		return own.err
	} else if err := options.Inbox.Peers.NoQuorum(); err != nil {
		return err
	} else if options.Learner {
		return errors.New("this operator had just restarted or could not write to its disk, " +
			"and heard of no decision from the others")
	}
	var reasons []string
	if own.err != nil {
		reasons = append(reasons, own.err.Error())
	} else if own.fetched.IsZero() {
		reasons = append(reasons, "this operator's beacon node did not answer in time")
	}
	if silent != 0 {
		reasons = append(reasons, "no proposal came from "+router.Name(silent))
	}
	for _, from := range slices.Sorted(maps.Keys(verdicts)) {
		if err := verdicts[from]; err != nil {
			reasons = append(reasons,
				fmt.Sprintf("the proposal of operator %d was not accepted, because %v", from, err))
		}
	}
	if len(reasons) == 0 {
		reasons = []string{"their links are too slow, or they reject one another's proposals"}
	}
	return fmt.Errorf("the operators did not agree in time: %s", strings.Join(reasons, "; "))
}

func notSigned(cause error) error {
	return fmt.Errorf("this operator did not sign what the cluster decided, because %w", cause)
}
