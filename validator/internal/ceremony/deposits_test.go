package ceremony

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

func TestEachNewValidatorGetsItsOwnDeposit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t)
		each := cluster.Deposits{testDeposit, {WithdrawalAddress: cluster.Address{7}, Compounding: true, Gwei: 64e9}}
		path := filepath.Join(t.TempDir(), "file.json")
		definition := must(cluster.NewDefinition(w.firstPlan().Terms, 2, cluster.Deposit{}, each...))
		check(t, os.WriteFile(path, must(definition.Encode()), 0o600))
		first := PlanOf(must(cluster.ReadDefinition(path)))
		check(t, w.hold(first)...)

		c := w.member("a").Cluster
		plan := must(NewPlan(c, Change{Settings: c.Settings, NewValidators: 2, Deposits: each}))
		check(t, os.WriteFile(path, must(plan.Encode()), 0o600))
		check(t, w.hold(must(ReadPlan(path)))...)

		files := w.deposits("a")
		for _, file := range files {
			var entries []struct {
				Pubkey    tbls.PublicKey
				Signature tbls.Signature
				Amount    uint64
			}
			check(t, json.Unmarshal(must(os.ReadFile(file)), &entries))
			for i, want := range each {
				root := must(want.SigningRoot(c.Network, entries[i].Pubkey))
				if entries[i].Amount != uint64(want.Gwei) || !entries[i].Pubkey.Verify(root[:], entries[i].Signature) {
					t.Errorf("deposit %d in %s is wrong", i, file)
				}
			}
		}
		if len(files) != 2 || definition.Version != 2 || plan.Version != 2 {
			t.Errorf("got %q from files of versions %d and %d", files, definition.Version, plan.Version)
		}
		before := plan.Hash()
		if plan.Deposits[1].WithdrawalAddress[0]++; plan.Hash() == before {
			t.Error("the hash that operators compare does not cover a withdrawal address")
		}
	})
}
