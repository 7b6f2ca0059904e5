package approval

import (
	"bytes"
	"encoding/json"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

var testDeposit = cluster.Deposit{WithdrawalAddress: cluster.Address{7}, Gwei: 8e9}

func TestDepositIsSignedOnlyOnceAThresholdAgreesOnAllOfIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 2)
		nodes := w.startAll(0, 1, 2, 3)
		approve := func(operator int, terms cluster.Deposit, validators ...int) {
			ok(t, must(Open(w.members[operator])).Update(func(l *Ledger) error {
				return l.ApproveDeposit(DepositRequest{terms, validators}, keyOf(l), time.Now())
			}))
			time.Sleep(aWhile)
		}
		elsewhere := testDeposit
		elsewhere.WithdrawalAddress[0]++
		approve(0, testDeposit, 1)
		approve(1, testDeposit, 1)
		approve(2, elsewhere, 1)
		approve(3, testDeposit, 0, 1)
		nodes[2].tells(t, "approved by operator 0 and operator 1, and it takes 1 more")
		if _, _, err := must(Open(w.members[0])).DepositData(); err == nil || len(w.signed) > 0 {
			t.Fatalf("without a threshold: %v, and the partial signatures %v", err, w.signed)
		}

		approve(3, testDeposit, 1)
		c := w.members[0].Cluster
		_, file, err := must(Open(w.members[3])).DepositData()
		ok(t, err)
		var entries []struct{ Signature tbls.Signature }
		ok(t, json.Unmarshal(file, &entries))
		root := must(testDeposit.SigningRoot(c.Network, c.Validators[1].PublicKey))
		if len(entries) != 1 || !c.Validators[1].PublicKey.Verify(root[:], entries[0].Signature) {
			t.Errorf("the deposit data is %s", file)
		}

		// An operator that has moved on is never given the earlier file as if it were the new one.
		approve(0, elsewhere, 1)
		if _, _, err := must(Open(w.members[0])).DepositData(); err == nil {
			t.Error("exported a deposit that was replaced")
		}
		if _, again, _ := must(Open(w.members[1])).DepositData(); !bytes.Equal(again, file) {
			t.Errorf("operator 1 exports %s", again)
		}
	})
}
