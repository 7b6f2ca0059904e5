package approval

import (
	"encoding/json"
	"io"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// byIdentity returns the ledger of an operator of the first release, or of a thief with its identity file, that
// approves the exit of validator 0 and a change to an address.
func byIdentity(t *testing.T, m *datadir.Member, address byte, now time.Time) *Ledger {
	l := newLedger(m)
	l.strict = false
	l.approveLegacyExits([]int{0})
	change := must(l.Draft(Edit{FeeRecipient: cluster.Address{address}}))
	ok(t, l.vote(*change, userfile.Uint(now.Unix()), nil, now))
	return l
}

func declareAll(t *testing.T, now time.Time, ledgers ...*Ledger) {
	for _, l := range ledgers {
		ok(t, l.declare(keyOf(l), now))
	}
	meet(t, now, ledgers...)
}

func TestIdentityFilesAloneApproveNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		nodes := w.startAll(0, 1, 2, 3)
		time.Sleep(aWhile)
		stolen := newLedger(w.members[3])
		stolen.strict = false
		for _, m := range w.members {
			deliver(t, pack(byIdentity(t, m, 9, time.Now()).records()), stolen, time.Now())
		}
		if stolen.InForce().FeeRecipient[0] != 9 || stolen.Approvers(Exit, 0).Len() != 4 {
			t.Fatal("these approvals would not have counted in the first release either")
		}
		attack := func(nodes ...*testNode) {
			t.Helper()
			for _, n := range nodes {
				n.hear(stolen)
				n.Receive(3, encode(kindOf(capellaExit), signatureMessage{}))
			}
			time.Sleep(time.Minute)
			for _, n := range nodes {
				if signed := locked(w, func() int { return w.signed[n.self] }); signed > 0 ||
					n.InForce().FeeRecipient[0] != 1 {
					t.Errorf("operator %d signed %d exits, and pays %s", n.self, signed, n.InForce().FeeRecipient)
				}
			}
		}
		attack(nodes...)

		// Nor to a node that has lost its approvals, and is kept from the others.
		for _, n := range nodes {
			n.stop()
		}
		ok(t, os.RemoveAll(folder(w.members[0])))
		attack(w.start(0))
	})
}

func TestForgedEndorsementsChangeNothing(t *testing.T) {
	members := newMembers(t, 4, 9)
	l := ledgersOf(members)
	ok(t, l[0].declare(keyOf(l[0]), at(1)))
	ok(t, l[0].Approve(Presign, []int{1}, keyOf(l[0]), at(1)))
	ok(t, l[0].ApproveDeposit(DepositRequest{testDeposit, []int{1}}, keyOf(l[0]), at(1)))
	payTo(t, l[0], 2, at(1))
	genuine := pack(l[0].records())[0]
	presign := func(forge func(*consent)) func(records) records {
		return func(r records) records { forge(&r.Consents[0]); return records{Consents: r.Consents[:1]} }
	}
	deposit := func(forge func(*cluster.Deposit)) func(records) records {
		return func(r records) records { forge(&r.Consents[1].Deposit); return records{Consents: r.Consents[1:]} }
	}
	for name, forge := range map[string]func(records) records{
		"a pre-signed exit as an exit": presign(func(c *consent) { c.Purpose = Exit }),
		"another validator":            presign(func(c *consent) { c.Validators.add(2) }),
		"another date":                 presign(func(c *consent) { c.Date++ }),
		"another operator":             presign(func(c *consent) { c.Operator = 1 }),
		"no operator":                  presign(func(c *consent) { c.Operator = 4 }),
		"another withdrawal address":   deposit(func(d *cluster.Deposit) { d.WithdrawalAddress[0]++ }),
		"another amount":               deposit(func(d *cluster.Deposit) { d.Gwei++ }),
		"other credentials":            deposit(func(d *cluster.Deposit) { d.Compounding = true }),
		"another's declaration": func(r records) records {
			return records{Declarations: []declaration{{1, r.Declarations[0].Endorsement}}}
		},
		"a declaration as a change's endorsement": func(r records) records {
			r.Changes[0].Endorsements[0] = r.Declarations[0].Endorsement
			return records{Changes: r.Changes}
		},
	} {
		var r records
		ok(t, json.Unmarshal(genuine[1:], &r))
		if victim := newLedger(members[3]); victim.merge(forge(r), at(2)) == nil || victim.Digest() != l[3].Digest() {
			t.Errorf("%s: was taken in", name)
		}
	}
}

func TestApprovalsOfTheFirstReleaseSurviveTheUpgrade(t *testing.T) {
	members := newMembers(t, 4, 1)
	l := []*Ledger{byIdentity(t, members[0], 2, at(1)), byIdentity(t, members[1], 2, at(1))}
	l = append(l, ledgersOf(members[2:])...)
	meet(t, at(1), l...)
	declareAll(t, at(2), l...)
	payTo(t, l[2], 2, at(3))
	meet(t, at(3), l...)
	if paying(t, 2, l...); !l[3].strict || l[3].Approvers(Exit, 0).Len() != 2 {
		t.Errorf("strict is %t, with %q", l[3].strict, l[3].Describe(Exit, []int{0}))
	}
}

func TestChangeThatWonOnIdentitiesReachesAStrictNode(t *testing.T) {
	members := newMembers(t, 4, 1)
	l := ledgersOf(members)
	declareAll(t, at(1), l[:3]...)
	for _, m := range members[:3] {
		deliver(t, pack(byIdentity(t, m, 2, at(2)).records()), l[0], at(2))
	}
	meet(t, at(3), l[:3]...)
	ok(t, l[3].declare(keyOf(l[3]), at(4)))
	ok(t, l[3].merge(records{Declarations: l[0].records().Declarations}, at(4)))
	if !l[3].strict {
		t.Fatal("all have declared, and the ledger is not strict")
	}
	meet(t, at(5), l...)
	paying(t, 2, l...)
}

func TestApprovalThatIsForgedInAnOperatorsNameGainsNoEndorsement(t *testing.T) {
	members := newMembers(t, 4, 1)
	l := ledgersOf(members)
	declareAll(t, at(1), l[:3]...)
	for i, m := range members[:3] { // dated so that operator 0 would move its approval up
		deliver(t, pack(byIdentity(t, m, 9, at(2+i)).records()), l[0], at(9))
	}
	if l[0].votes[0].change.Timestamp != created+4 {
		t.Fatal("the approval was not dated again")
	}
	declareAll(t, at(10), l[3], l[0])
	if l[0].OwnChange() != nil || l[0].Approvers(Exit, 0) != 0 {
		t.Errorf("still counted are %q and %q", l[0].DescribeChanges(), l[0].Describe(Exit, []int{0}))
	}
}

// Operator 3 runs the first release, so it approves by identity and signs Capella's epoch.
func TestExitFallsBackOnCapellasEpochOnlyWhenItNeedsTheFirstRelease(t *testing.T) {
	for name, c := range map[string]struct {
		running       []int
		thirdUpgraded bool
		recent        bool
	}{
		"two have upgraded":                  {running: []int{0, 1}},
		"three have upgraded":                {running: []int{0, 1, 2}, thirdUpgraded: true, recent: true},
		"three have upgraded, and one stops": {running: []int{0, 1}, thirdUpgraded: true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, 1)
				nodes := w.startAll(c.running...)
				if third := newLedger(w.members[2]); c.thirdUpgraded {
					ok(t, third.declare(keyOf(third), time.Now()))
					nodes[0].hear(third)
				}
				time.Sleep(aWhile)
				w.approveExits(0)
				w.approveExits(1)
				root := must(w.ExitMessage(0)).SigningRoot()
				partial := w.secrets[0][3].SignShare(tbls.Hash(root[:]))
				// As the first release writes it: the validator, the operator and the partial signature.
				message := signatureMessage{Records: append([]byte{0, 0, 0, 0, 3}, partial[:]...)}
				for range 60 {
					for _, n := range nodes {
						n.hear(byIdentity(t, w.members[3], 1, at(1)))
						n.Receive(3, encode(2, message))
					}
					time.Sleep(time.Second)
				}
				if w.exits() != 1 || (w.epochs[0] > 0) != c.recent {
					t.Errorf("the exits have the epochs %v", w.epochs)
				}
			})
		})
	}
}

func TestRemoteSignerThatIsDownHoldsNoApprovalUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 1)
		store := must(Open(w.members[0]))
		s := syncer{store: store, inbox: newInbox(4, nil), declares: true}
		other := newLedger(w.members[1])
		ok(t, other.Approve(Exit, []int{0}, keyOf(other), time.Now()))
		s.inbox.put(1, pack(other.records())[0][1:])
		down := func([]byte) ([]byte, error) { return nil, io.EOF }
		network := &testNode{world: w}
		if s.step(network, down) == nil || must(Open(w.members[0])).Approvers(Exit, 0).Len() != 1 {
			t.Error("the failure is not told, or the other operator's approval is not kept")
		}
		time.Sleep(signerPause)
		if ok(t, s.step(network, keyOf(store.Ledger))); !store.hasDeclared(0) {
			t.Error("the node did not try again")
		}
	})
}
