package approval

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"

	"github.com/alea-dv/dvnode/signer"
)

const aWhile = 20 * time.Second

func (n *testNode) tells(t *testing.T, want string) {
	t.Helper()
	if lines, err := n.Pending(); err != nil || !strings.Contains(strings.Join(lines, "\n"), want) {
		t.Errorf("operator %d tells of %q and %v, not %q", n.self, lines, err, want)
	}
}

func TestExitOfOperatorsWhoNeverMeet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 3)
		for operator := range 3 {
			if w.exits() > 0 {
				t.Fatalf("an exit went out with %d approvals", operator)
			}
			w.approveExits(operator, 1, operator)
			approver, carrier := w.start(operator), w.start(3)
			time.Sleep(aWhile)
			approver.stop()
			carrier.stop()
		}
		if !w.exited[1] || w.exits() != 1 {
			t.Errorf("exited: %v, want only validator 1", w.exited)
		}
		if w.signed[3] > 1 {
			t.Errorf("operator 3 signed %d exits, of which a threshold approved one", w.signed[3])
		}
	})
}

func TestOperatorSignsOnlyWhatItOrAThresholdApproved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 2)
		w.approveExits(0, 0)
		w.approveExits(1, 0)
		nodes := []*testNode{w.start(0), w.start(1), w.start(3)}
		time.Sleep(aWhile)
		nodes[2].tells(t, "approved by operator 0 and operator 1, and it takes 1 more")
		quiet := locked(w, func() int { return w.published })
		time.Sleep(time.Minute)
		w.change(func() {
			if w.signed[3] > 0 || w.submitted > 0 || w.published > quiet {
				t.Errorf("while waiting: shares %v, %d submitted, %d bytes of gossip", w.signed, w.submitted, w.published-quiet)
			}
		})

		// The third approval comes from an operator whose node never runs.
		w.approveExits(2, 0)
		nodes[0].Receive(2, pack(must(Open(w.members[2])).records())[0])
		if time.Sleep(aWhile); w.exits() != 1 {
			t.Errorf("%d validators exited", w.exits())
		}
	})
}

func TestExitWaitsUntilTheChainTakesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.state, w.tooYoung = apiv1.ValidatorStateUnknown, true
		var node *testNode
		for operator := range 3 {
			w.approveExits(operator)
			node = w.start(operator)
		}
		submitted := func() int { return locked(w, func() int { return w.submitted }) }
		for _, state := range []apiv1.ValidatorState{apiv1.ValidatorStateUnknown, apiv1.ValidatorStatePendingQueued} {
			w.change(func() { w.state = state })
			if time.Sleep(aWhile); submitted() > 0 {
				t.Errorf("submitted for a validator that is %s", state)
			}
			node.tells(t, "once the chain shows the validator as active")
		}
		w.change(func() { w.state = apiv1.ValidatorStateActiveOngoing })
		if time.Sleep(10 * time.Minute); submitted() < 3*2 || submitted() > 3*6 {
			t.Errorf("three nodes tried %d times in ten minutes", submitted())
		}
		node.tells(t, "(too young)")
		w.change(func() { w.tooYoung = false })
		if time.Sleep(13 * time.Minute); w.exits() != 1 {
			t.Error("the exit was not tried again")
		}
		if lines, _ := node.Pending(); len(lines) > 0 {
			t.Errorf("an exit that the chain shows is still told of: %q", lines)
		}
	})
}

func TestExitOfAll(t *testing.T) {
	validators := batchSize + 9
	if size, err := strconv.Atoi(os.Getenv("DVNODE_SIZING")); err == nil {
		validators = max(validators, size)
	}
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, validators)
		for operator := range 3 {
			w.approveExits(operator)
			w.start(operator)
		}
		began := time.Now()
		for ; w.exits() < validators; time.Sleep(time.Second) {
			if time.Since(began) > 10*time.Minute {
				t.Fatalf("%d of %d validators exited", w.exits(), validators)
			}
		}
		if sent, least := locked(w, func() int { return w.published }), 3*validators*recordSize*4/3; sent > 4*least {
			t.Errorf("%d bytes of gossip for %d bytes of shares", sent, least)
		}
	})
}

func TestWrongShareIsNotKeptAndCostsItsSenderAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 2)
		w.approveExits(1, 0)
		node := w.start(0)
		node.Receive(1, pack(must(Open(w.members[1])).records())[0])
		// give sends operator 1's share of one exit as that of another.
		give := func(signed, claimed int) map[int]map[int]*signer.Share {
			time.Sleep(time.Second)
			share := (&testNode{world: w, self: 1}).Sign(t.Context(), []signer.Request{{Validator: signed, Message: must(w.ExitMessage(signed))}})[0].Share
			node.Receive(2, encode(kindShares, shareMessage{Shares: exitShare{claimed, 1, &share}.appendTo(nil)}))
			time.Sleep(time.Second)
			return must(openShares(w.members[0])).shares
		}
		if len(give(1, 1)) > 0 {
			t.Error("kept a share of an exit that nobody approved")
		}
		if len(give(1, 0)) > 0 {
			t.Error("kept a wrong share")
		}
		if len(give(0, 0)) > 0 {
			t.Error("went on listening to its sender")
		}
		if time.Sleep(penalty); len(give(0, 0)) != 1 {
			t.Error("did not keep a right share")
		}
	})
}

func TestSharesSurviveTornAndDamagedRecords(t *testing.T) {
	m := newMembers(t, 4, 4)[0]
	store := must(openShares(m))
	for validator := range 3 {
		store.add(exitShare{validator, 2, &signer.Share{byte(validator)}})
		ok(t, store.save())
	}
	content := must(os.ReadFile(store.path))
	content[len(sharesHeader)+50] ^= 1
	ok(t, os.WriteFile(store.path, content[:len(content)-7], 0o600))
	store = must(openShares(m))
	store.add(exitShare{3, 2, &signer.Share{3}})
	ok(t, store.save())
	var kept []byte
	for _, shares := range must(openShares(m)).shares {
		kept = append(kept, shares[2][0])
	}
	if slices.Sort(kept); !slices.Equal(kept, []byte{1, 3}) {
		t.Errorf("kept the shares of validators %v", kept)
	}
}
