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
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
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
				t.Errorf("while waiting: shares %v, %d submitted, %d bytes of gossip",
					w.signed, w.submitted, w.published-quiet)
			}
		})

		// The third approval comes from an operator whose node never runs.
		w.approveExits(2, 0)
		nodes[0].hear(must(Open(w.members[2])).Ledger)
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
		for state, reason := range map[apiv1.ValidatorState]string{
			apiv1.ValidatorStateUnknown:       "no beacon node has told of the validator yet",
			apiv1.ValidatorStatePendingQueued: "once the chain shows the validator as active",
		} {
			w.change(func() { w.state = state })
			if time.Sleep(aWhile); submitted() > 0 {
				t.Errorf("submitted for a validator that is %s", state)
			}
			node.tells(t, reason)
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
		recordSize := (&signatureStore{purpose: Exit}).recordSize()
		if sent, least := locked(w, func() int { return w.published }), 3*validators*recordSize*4/3; sent > 4*least {
			t.Errorf("%d bytes of gossip for %d bytes of shares", sent, least)
		}
	})
}

// partialExit is the message with an operator's partial signature of one validator's exit, given as that of another.
func (w *world) partialExit(purpose Purpose, operator, signed, claimed int, epoch phase0.Epoch) []byte {
	message := must(w.DatedExitMessage(exitSubject(epoch, phase0.ValidatorIndex(signed)).exit()))
	root := message.SigningRoot()
	partial := w.secrets[signed][operator].SignShare(tbls.Hash(root[:]))
	r := record{claimed, operator, exitSubject(epoch, phase0.ValidatorIndex(claimed)), &partial}
	return encode(kindOf(purpose), signatureMessage{Records: (&signatureStore{purpose: purpose}).encode(nil, r)})
}

func TestWrongShareIsNotKeptAndCostsItsSenderAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 2)
		w.approveExits(1, 0)
		epoch := epochNow()
		node := w.start(0)
		node.hear(must(Open(w.members[1])).Ledger)
		// give sends operator 1's partial signature of one exit as that of another.
		give := func(signed, claimed int) map[int]partialSet {
			time.Sleep(time.Second)
			node.Receive(2, w.partialExit(Exit, 1, signed, claimed, epoch))
			time.Sleep(time.Second)
			return must(openSignatures(w.members[0], Exit, folder(w.members[0]))).partial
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
	store := must(openSignatures(m, Exit, folder(m)))
	for validator := range 3 {
		store.add(record{validator, 2, subject{}, &signer.Share{byte(validator)}})
		ok(t, store.save())
	}
	content := must(os.ReadFile(store.path))
	content[len(store.header())+50] ^= 1
	ok(t, os.WriteFile(store.path, content[:len(content)-7], 0o600))
	store = must(openSignatures(m, Exit, folder(m)))
	store.add(record{3, 2, subject{}, &signer.Share{3}})
	ok(t, store.save())
	var kept []byte
	for _, set := range must(openSignatures(m, Exit, folder(m))).partial {
		kept = append(kept, set.byOperator[2][0])
	}
	if slices.Sort(kept); !slices.Equal(kept, []byte{1, 3}) {
		t.Errorf("kept the shares of validators %v", kept)
	}
}

func TestReplacedSignaturesDoNotPileUp(t *testing.T) {
	m := newMembers(t, 4, 100)[0]
	store := must(openSignatures(m, Presign, folder(m)))
	store.add(wholeSignature{exitSubject(1, 0), tbls.Signature{7}}.record(0))
	for epoch := range phase0.Epoch(50) {
		for validator := range 100 {
			store.add(record{validator, 2, exitSubject(2+epoch, 0), new(signer.Share)})
		}
		ok(t, store.save())
	}
	again := must(openSignatures(m, Presign, folder(m)))
	if again.saved > 1500 || again.whole[0].signature[0] != 7 || len(again.partials(99, exitSubject(51, 0))) != 1 {
		t.Errorf("%d records, with %d whole signatures and %d partial",
			again.saved, len(again.whole), len(again.partial))
	}
}

const epochLength = 32 * 12 * time.Second

func TestExitHasTheEpochOfItsLatestApproval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		var latest phase0.Epoch
		for operator := range 3 { // None knows of another's approval.
			w.approveExits(operator)
			latest = epochNow()
			time.Sleep(10 * epochLength)
		}
		w.startAll(0, 1, 2)
		if time.Sleep(aWhile); w.exits() != 1 || w.epochs[0] != latest {
			t.Errorf("the exits have the epochs %v, not %d", w.epochs, latest)
		}
	})
}

func TestApproverNamesTheEpochThatOthersHaveNamedRecently(t *testing.T) {
	l := ledgersOf(newMembers(t, 4, 1))
	const day = 24 * 60 * 60
	for operator, c := range []struct{ now, want int }{{1, 1}, {day, 1}, {30 * day, 30 * day}, {2 * day, 1}} {
		ok(t, l[operator].Approve(Exit, []int{0}, keyOf(l[operator]), at(c.now)))
		if meet(t, at(c.now), l...); int(l[operator].own(Exit).Date) != created+c.want {
			t.Errorf("operator %d names second %d", operator, l[operator].own(Exit).Date-created)
		}
	}
}

func TestExitThatWaitsThroughAForkIsSignedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		w.state = apiv1.ValidatorStatePendingQueued
		for operator := range 3 {
			w.approveExits(operator)
			w.start(operator)
		}
		time.Sleep(epochLength)
		fork := epochNow()
		w.change(func() { w.lastFork, w.state = fork, apiv1.ValidatorStateActiveOngoing })
		if time.Sleep(aWhile); w.exits() != 1 || w.epochs[0] != fork {
			t.Errorf("the exits have the epochs %v, not %d", w.epochs, fork)
		}
	})
}

func TestNodesFollowALaterEpochThatOnlyOneOfThemWasShown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		for operator := range 4 {
			w.approveExits(operator)
		}
		time.Sleep(10 * epochLength)
		first := w.start(0)
		first.hear(must(Open(w.members[3])).Ledger)
		time.Sleep(time.Second)
		shown := epochNow()
		first.Receive(3, w.partialExit(Exit, 3, 0, 0, shown))
		time.Sleep(time.Second)
		w.startAll(1, 2)
		if time.Sleep(time.Minute); w.exits() != 1 || w.epochs[0] != shown {
			t.Errorf("the exits have the epochs %v, not %d", w.epochs, shown)
		}
	})
}

func TestPresignedExitIsKeptAndNeverSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 2)
		w.state = apiv1.ValidatorStateUnknown
		held := func(operator int) map[int]*phase0.SignedVoluntaryExit {
			return must(must(Open(w.members[operator])).PresignedExits())
		}
		for operator := range 3 {
			w.approve(Presign, operator, 1)
		}
		w.approveExits(0, 1) // One approval of the exit itself changes nothing.
		nodes := w.startAll(0, 1, 2)
		time.Sleep(aWhile)
		nodes[1].tells(t, "it is signed once the validator has an index")
		w.change(func() { w.state = apiv1.ValidatorStatePendingInitialized })
		if time.Sleep(aWhile); len(held(0)) != 1 {
			t.Fatalf("a validator that has an index has the pre-signed exits %v", held(0))
		}
		if legacy := must(Open(w.members[2])).records().LegacyExits; len(legacy) != 1 || legacy[0].Operator != 0 {
			t.Errorf("the first release would see the exit approvals %v", legacy)
		}

		// A node that comes late gets the whole signature from any one other.
		w.change(func() { w.state = apiv1.ValidatorStateActiveOngoing })
		nodes[0].stop()
		nodes[1].stop()
		w.start(3)
		time.Sleep(time.Minute)
		before := held(3)[1]
		if before == nil || *before.Message != *held(0)[1].Message {
			t.Fatalf("operator 3 holds %v", before)
		}

		w.start(0)
		time.Sleep(epochLength)
		fork := epochNow()
		w.change(func() { w.lastFork = fork })
		time.Sleep(aWhile)
		reshared := *w.members[3]
		reshared.Cluster = new(*reshared.Cluster)
		reshared.Cluster.Hash[0]++
		after := must(must(Open(&reshared)).PresignedExits())[1]
		if after.Message.Epoch != fork || locked(w, func() int { return w.submitted }) > 0 {
			t.Errorf("after a fork at epoch %d it holds %v, and %d were submitted", fork, after, w.submitted)
		}
		if ok(t, w.SubmitDatedExit(t.Context(), before)); w.exits() != 1 {
			t.Error("the pre-signed exit was not taken")
		}
	})
}
