package oneshot_test

import (
	"context"
	"fmt"
	"time"

	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// link is a Transport within one process. Yours would write to the network.
type link struct {
	from     int
	sessions []*oneshot.Session
}

func (l link) Send(to int, message []byte) { _ = l.sessions[to].Receive(l.from, message) }
func (l link) Up(int) bool                 { return true }

// Four operators agree, although one proposes something else and one proposes nothing.
func Example() {
	ctx, stop := context.WithTimeout(context.Background(), time.Minute)
	defer stop()
	keys, err := tbls.DealConsensusKeys(4, tbls.Quorum(4))
	if err != nil {
		panic(err)
	}
	sessions := make([]*oneshot.Session, 4)
	for i := range sessions {
		operator, err := oneshot.NewOperator(oneshot.Config{
			Cluster: []byte("demo"), Self: i, Operators: 4, Keys: keys[i],
		})
		if err != nil {
			panic(err)
		}
		sessions[i] = operator.Start(ctx, oneshot.Options{
			Instance:  []byte("lunch on Monday"),
			Transport: link{i, sessions},
			Check: func(_ int, value []byte) oneshot.Verdict {
				if string(value) == "gravel" {
					return oneshot.Invalid
				}
				return oneshot.Valid
			},
		})
	}
	for i, value := range []string{"soup", "gravel", "soup"} {
		if err := sessions[i].Propose([]byte(value)); err != nil {
			panic(err)
		}
	}
	decision, err := sessions[3].Wait(ctx)
	fmt.Println(string(decision.Value), err)
	// Output: soup <nil>
}
