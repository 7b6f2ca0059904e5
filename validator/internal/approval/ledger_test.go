package approval

import (
	"encoding/json"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

func at(seconds int) time.Time { return time.Unix(created+int64(seconds), 0) }

func ledgersOf(members []*datadir.Member) (ledgers []*Ledger) {
	for _, m := range members {
		ledgers = append(ledgers, newLedger(m))
	}
	return ledgers
}

func payTo(t testing.TB, l *Ledger, address byte, now time.Time) {
	t.Helper()
	ok(t, l.ApproveChange(must(l.Draft(Edit{FeeRecipient: cluster.Address{address}})), keyOf(l), now))
}

func deliver(t testing.TB, payloads [][]byte, to *Ledger, now time.Time) {
	t.Helper()
	for _, payload := range payloads {
		var r records
		ok(t, json.Unmarshal(payload[1:], &r))
		ok(t, to.merge(r, now))
	}
	ok(t, to.upkeep(keyOf(to), now))
}

func meet(t testing.TB, now time.Time, ledgers ...*Ledger) {
	t.Helper()
	for range 3 {
		for _, from := range ledgers {
			for _, to := range ledgers {
				deliver(t, pack(from.records()), to, now)
			}
		}
	}
}

func paying(t *testing.T, address byte, ledgers ...*Ledger) {
	t.Helper()
	for _, l := range ledgers {
		if got := l.InForce(); got.FeeRecipient[0] != address || l.Digest() != ledgers[0].Digest() {
			t.Fatalf("operator %d pays %s and not address %d, or is out of step",
				l.member.Self, got.FeeRecipient, address)
		}
	}
}

func TestSplitVoteIsResolvedAndTheLoserStaysOut(t *testing.T) {
	l := ledgersOf(newMembers(t, 4, 1))
	for operator, address := range []byte{2, 2, 3, 3} {
		payTo(t, l[operator], address, at(10+operator))
	}
	meet(t, at(20), l...)
	paying(t, 1, l...)
	stale, rival := pack(l[0].records()), must(l[0].Draft(Edit{FeeRecipient: cluster.Address{3}}))

	payTo(t, l[3], 2, at(30))
	meet(t, at(30), l...)
	paying(t, 2, l...)
	if err := l[0].ApproveChange(rival, keyOf(l[0]), at(40)); !errors.Is(err, errOvertaken) ||
		len(l[0].DescribeChanges()) > 0 {
		t.Errorf("the rival change is still open: %v, %q", err, l[0].DescribeChanges())
	}
	won := pack(l[0].records())
	for operator := range 3 {
		payTo(t, l[operator], 4, at(50))
	}
	meet(t, at(50), l...)
	deliver(t, slices.Concat(stale, won), l[0], at(60))
	paying(t, 4, l...)
}

func TestLaterTimestampsOfOneOperatorDoNotHoldUpAChange(t *testing.T) {
	l := ledgersOf(newMembers(t, 4, 1))
	for operator, when := range []int{10, 20, 30, 1_000_000} {
		payTo(t, l[operator], 2, at(when))
	}
	meet(t, at(40), l[3], l[0], l[1])
	paying(t, 1, l[0], l[1], l[3])
	meet(t, at(40), l...)
	if paying(t, 2, l...); l[0].InForce().Timestamp != created+30 {
		t.Errorf("the change is dated %d", l[0].InForce().Timestamp-created)
	}
}

func TestWithdrawnApprovalDoesNotCount(t *testing.T) {
	l := ledgersOf(newMembers(t, 4, 1))
	payTo(t, l[0], 2, at(10))
	meet(t, at(10), l...)
	ok(t, l[0].ApproveChange(l[0].Unchanged(), keyOf(l[0]), at(11)))
	meet(t, at(11), l...)
	payTo(t, l[1], 2, at(12))
	payTo(t, l[2], 2, at(12))
	meet(t, at(12), l...)
	paying(t, 1, l...)
}

func TestWithdrawnApprovalThatWasKeptDoesNotCount(t *testing.T) {
	l := ledgersOf(newMembers(t, 4, 1))
	correct, keeper := l[:3], l[3]
	payTo(t, l[0], 2, at(10))
	payTo(t, keeper, 2, at(10))
	meet(t, at(10), l...)
	ok(t, l[0].ApproveChange(l[0].Unchanged(), keyOf(l[0]), at(11)))
	meet(t, at(11), correct...)
	payTo(t, l[1], 2, at(12))
	ok(t, keeper.mergeMotion(motion{*l[1].OwnChange(), byOperator{1: l[1].votes[1].signature}, nil}, at(12)))
	deliver(t, pack(keeper.records()), l[2], at(12))
	meet(t, at(12), correct...)
	paying(t, 1, correct...)

	payTo(t, l[2], 2, at(13))
	meet(t, at(13), l...)
	paying(t, 2, l...)
}

func TestWithdrawnChangeLapsesOnceAThresholdHasWithdrawn(t *testing.T) {
	for withdrawers, pays := range map[int]byte{2: 2, 3: 1} {
		l := ledgersOf(newMembers(t, 4, 1))
		correct, keeper := l[:3], l[3]
		payTo(t, l[0], 2, at(10))
		payTo(t, l[1], 2, at(10))
		meet(t, at(10), l...)
		for i, own := range correct[:withdrawers] { // None knows of another's withdrawal.
			ok(t, own.ApproveChange(own.Unchanged(), keyOf(own), at(20+i)))
		}
		meet(t, at(30), correct...)
		warned := strings.Contains(l[0].DescribeWithdrawal(), "a faulty operator can still use")
		payTo(t, keeper, 2, at(30))
		deliver(t, pack(keeper.records()), l[0], at(30))
		meet(t, at(30), correct...)
		if paying(t, pays, correct...); warned != (pays == 2) {
			t.Errorf("with %d withdrawals, address %d is paid, and warned is %t", withdrawers, pays, warned)
		}
	}
}

// Operators approve at random, and messages arrive late, twice or never.
func TestSettingsStayOrdered(t *testing.T) {
	members, wins := newMembers(t, 4, 1), 0
	for seed := range uint64(10) {
		random, ledgers := rand.New(rand.NewPCG(seed, 0)), ledgersOf(members)
		var sent [][][]byte
		winners, approved := map[userfile.Uint]cluster.Address{}, map[cluster.Address]map[int]bool{{2}: {}, {3}: {}}
		for second := 1; second < 100; second++ {
			l, now := ledgers[random.IntN(4)], at(second)
			before := l.InForce()
			if address := byte(2 + random.IntN(2)); len(sent) == 0 || random.IntN(4) == 0 {
				payTo(t, l, address, now)
				approved[cluster.Address{address}][l.member.Self] = true
			} else {
				deliver(t, sent[len(sent)-1-random.IntN(min(len(sent), 8))], l, now)
			}
			sent = append(sent, pack(l.records()))
			after := l.InForce()
			earlier, known := winners[after.Timestamp]
			if after.Timestamp < before.Timestamp || int64(after.Timestamp) > now.Unix() || known &&
				earlier != after.FeeRecipient ||
				after.Timestamp > created && len(approved[after.FeeRecipient]) < 3 {
				t.Fatalf("seed %d, second %d: from %v to %v", seed, second, before, after)
			}
			winners[after.Timestamp] = after.FeeRecipient
		}
		meet(t, at(100), ledgers...)
		paying(t, ledgers[0].InForce().FeeRecipient[0], ledgers...)
		wins += len(winners) - 1
	}
	if wins < 10 {
		t.Errorf("only %d changes won, which proves little", wins)
	}
}

func TestForgedApprovalsChangeNothing(t *testing.T) {
	members := newMembers(t, 4, 9)
	l := ledgersOf(members)
	for operator := range 3 {
		payTo(t, l[operator], 2, at(10))
	}
	ok(t, l[0].Approve(Exit, []int{1}, keyOf(l[0]), at(10)))
	meet(t, at(10), l[:3]...)
	genuine := pack(l[0].records())[0]
	for name, forge := range map[string]func(r *records, to *datadir.Member){
		"address":   func(r *records, _ *datadir.Member) { r.Changes[0].Change.FeeRecipient[0]++ },
		"gas limit": func(r *records, _ *datadir.Member) { r.Changes[0].Change.GasLimit++ },
		"timestamp": func(r *records, _ *datadir.Member) { r.Changes[0].Change.Timestamp++ },
		"replaces":  func(r *records, _ *datadir.Member) { r.Changes[0].Change.Replaces++ },
		"override": func(r *records, _ *datadir.Member) {
			r.Changes[0].Change.Overrides = []cluster.Override{{FeeRecipient: cluster.Address{9}, Validators: []int{0}}}
		},
		"one signer twice": func(r *records,
			_ *datadir.Member) {
			r.Changes[0].Signatures[1] = r.Changes[0].Signatures[0]
		},
		"no such signer": func(r *records,
			_ *datadir.Member) {
			r.Changes[0].Signatures[-1] = r.Changes[0].Signatures[0]
		},
		"other cluster":    func(_ *records, to *datadir.Member) { to.Cluster.Hash[0]++ },
		"exit elsewhere":   func(r *records, to *datadir.Member) { r.Changes, to.Cluster.Hash = nil, cluster.Hash{2} },
		"more exits":       func(r *records, _ *datadir.Member) { r.Changes = nil; r.LegacyExits[0].Validators.add(2) },
		"exit in own name": func(r *records, _ *datadir.Member) { r.Changes, r.LegacyExits[0].Operator = nil, 3 },
		"exit of nobody":   func(r *records, _ *datadir.Member) { r.Changes, r.LegacyExits[0].Operator = nil, 4 },
	} {
		var r records
		ok(t, json.Unmarshal(genuine[1:], &r))
		to := *members[3]
		to.Cluster = new(*to.Cluster)
		forge(&r, &to)
		if victim := newLedger(&to); victim.merge(r, at(20)) == nil || victim.Digest() != newLedger(&to).Digest() {
			t.Errorf("%s: was taken in", name)
		}
	}
}

func TestOldAddressHasItsGraceAndNoMore(t *testing.T) {
	const epoch = 12 * 32
	members := newMembers(t, 4, 2)
	l := ledgersOf(members)
	learned := at(10*epoch + 100)
	for operator := range 3 {
		change := must(l[operator].Draft(Edit{Validators: []int{1}, FeeRecipient: cluster.Address{2}}))
		ok(t, l[operator].ApproveChange(change, keyOf(l[operator]), at(5)))
	}
	meet(t, learned, l[:3]...)
	ok(t, must(Open(members[3])).Update(func(own *Ledger) error { return own.merge(l[0].records(), learned) }))
	restarted := must(Open(members[3]))
	for _, c := range []struct {
		validator int
		now       time.Time
		pays      byte
		also      []bellatrix.ExecutionAddress
		since     int
	}{
		{1, learned, 1, []bellatrix.ExecutionAddress{{2}}, 0},
		{1, learned.Add(notice), 2, []bellatrix.ExecutionAddress{{1}}, 5},
		{1, at(13*epoch - 1), 2, []bellatrix.ExecutionAddress{{1}}, 5},
		{1, at(13 * epoch), 2, nil, 5},
		{0, learned.Add(notice), 1, nil, 5},
	} {
		got := restarted.settings(c.validator, c.now, testClock)
		if got.FeeRecipient[0] != c.pays || !slices.Equal(got.AlsoAccepted, c.also) || !got.Since.Equal(at(c.since)) ||
			got.GasLimit != cluster.DefaultGasLimit {
			t.Errorf("validator %d at %v: got %v", c.validator, c.now.Sub(learned), got)
		}
	}
}

func TestSingleValidatorsKeepTheirSettings(t *testing.T) {
	l := ledgersOf(newMembers(t, 4, 3))
	const usual, less = cluster.DefaultGasLimit, 45_000_000
	for step, c := range []struct {
		edit Edit
		want [3]choice
	}{
		{Edit{Validators: []int{2, 0}, FeeRecipient: cluster.Address{2}},
			[3]choice{{cluster.Address{2}, usual}, {cluster.Address{1}, usual}, {cluster.Address{2}, usual}}},
		{Edit{FeeRecipient: cluster.Address{3}},
			[3]choice{{cluster.Address{2}, usual}, {cluster.Address{3}, usual}, {cluster.Address{2}, usual}}},
		{Edit{Validators: []int{0, 1}, GasLimit: less},
			[3]choice{{cluster.Address{2}, less}, {cluster.Address{3}, less}, {cluster.Address{2}, usual}}},
		{Edit{Validators: []int{0}, Reset: true},
			[3]choice{{cluster.Address{3}, usual}, {cluster.Address{3}, less}, {cluster.Address{2}, usual}}},
	} {
		for _, own := range l[:3] {
			ok(t, own.ApproveChange(must(own.Draft(c.edit)), keyOf(own), at(step+1)))
		}
		meet(t, at(step+1), l...)
		for validator, want := range c.want {
			if got := l[3].current().choiceOf(validator); got != want {
				t.Errorf("step %d: validator %d has %v, not %v", step, validator, got, want)
			}
		}
	}
}

func TestLargestLedgersFitGossip(t *testing.T) {
	l := ledgersOf(newMembers(t, 8, cluster.MaxValidators))
	change := must(l[0].Draft(Edit{Validators: l[0].AllValidators()[:25_000], FeeRecipient: cluster.Address{2}}))
	for _, own := range l {
		ok(t, own.Approve(Exit, own.AllValidators(), keyOf(own), at(1)))
		ok(t, own.ApproveChange(change, keyOf(own), at(1)))
		deliver(t, pack(own.records()), l[0], at(1))
	}
	shares := signatureMessage{
		make([]byte, batchSize*(&signatureStore{purpose: Exit}).recordSize()),
		&request{Validators: newValidatorSet(cluster.MaxValidators)},
	}
	for _, payload := range append(pack(l[0].records()), encode(kindSignatures, shares)) {
		if len(payload) > p2p.MaxGossip {
			t.Errorf("a message has %d bytes", len(payload))
		}
	}
	if _, err := l[0].Draft(Edit{Validators: l[0].AllValidators(), GasLimit: 45_000_000}); err == nil {
		t.Error("a change that gossip cannot carry was drafted")
	}
}

func TestCommandsAtOnceLoseNothing(t *testing.T) {
	m := newMembers(t, 4, 8)[0]
	var commands sync.WaitGroup
	for validator := range 8 {
		store := must(Open(m))
		commands.Go(func() {
			err := store.Update(func(l *Ledger) error { return l.Approve(Exit, []int{validator}, keyOf(l), at(1)) })
			if err != nil {
				t.Error(err)
			}
		})
	}
	commands.Wait()
	store := must(Open(m))
	if got := store.own(Exit).Validators.len(); got != 8 || store.stale() {
		t.Errorf("%d of 8 approvals are kept", got)
	}
	ok(t, os.WriteFile(store.path, []byte(strings.Replace(string(must(os.ReadFile(store.path))), `"operator":0`,
		`"operator":1`, 1)), 0o600))
	if _, err := Open(m); err == nil || !strings.Contains(err.Error(), "move it away") {
		t.Errorf("an edited file gives %v", err)
	}
	m.Cluster.Hash[0]++
	if store, err := Open(m); err != nil || store.Approvers(Exit, 0) != 0 {
		t.Errorf("the approvals of the cluster before a reshare count, or give %v", err)
	}
}

func TestNodeThatLostItsFileLearnsEverythingAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 2)
		w.approveExits(0, 0)
		var nodes []*testNode
		for operator := range 3 {
			ok(t, must(Open(w.members[operator])).Update(func(l *Ledger) error {
				payTo(t, l, 2,
					time.Now())
				return nil
			}))
			nodes = append(nodes, w.start(operator))
			time.Sleep(aWhile)
		}
		nodes[0].stop()
		ok(t, os.RemoveAll(folder(w.members[0])))
		w.approveExits(0, 1)
		nodes[0] = w.start(0)
		time.Sleep(aWhile)
		for _, n := range nodes {
			n.tells(t, "exit of all 2 validators: approved by operator 0,")
			if got := n.ledger.Load().consents[Exit][0].Validators.len(); got != 2 {
				t.Errorf("operator %d knows of %d endorsed exits", n.self, got)
			}
			if got := n.Settings(0); got.FeeRecipient[0] != 2 || must(InForce(w.members[n.self])).FeeRecipient[0] != 2 {
				t.Errorf("operator %d has %v", n.self, got)
			}
		}
	})
}

func FuzzGossip(f *testing.F) {
	members := newMembers(f, 4, 9)
	l := newLedger(members[1])
	ok(f, l.Approve(Exit, []int{8}, keyOf(l), at(1)))
	ok(f, l.declare(keyOf(l), at(1)))
	payTo(f, l, 2, at(1))
	f.Add(pack(l.records())[0][1:])
	forged := (&signatureStore{purpose: Exit}).encode(nil, record{0, 2, subject{}, new(signer.Share)})
	f.Add(encode(kindOf(Exit), signatureMessage{forged, &request{0, 1, validatorSet{1}}})[1:])
	f.Fuzz(func(t *testing.T, payload []byte) {
		var r records
		victim := newLedger(members[0])
		if json.Unmarshal(payload, &r) == nil && victim.merge(r, at(2)) == nil &&
			victim.InForce().Timestamp != created {
			t.Error("one operator changed the settings")
		}
		var m signatureMessage
		c := must(newCollector(Config{Member: members[0]}, Exit))
		c.approved, c.approvers, c.wanted = []int{0}, map[int]quorum.Set{0: 0b111}, map[int]subject{0: {}}
		if json.Unmarshal(payload, &m) == nil {
			_ = c.take(m.Records, new(world))
			if m.Ask != nil && c.answer(m.Ask) != nil {
				t.Error("signatures came from nowhere")
			}
		}
	})
}
