package datadir

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/alea-dv/dvnode/signer/tbls"
)

func TestSharesAreMatchedByPublicKey(t *testing.T) {
	_, m := newDir(t)
	folder := filepath.Join(m.KeysPath(), sharesName)
	for i := range m.Cluster.Validators {
		check(t, os.Rename(filepath.Join(folder, fmt.Sprintf("keystore-%d.json", i)),
			filepath.Join(folder, fmt.Sprintf("Keystore-%d.JSON", 12-i))))
	}
	shares := must(m.ReadShares(t.Context(), Options{}))
	if !slices.EqualFunc(shares, m.PublicShares(),
		func(share tbls.SecretKey, key tbls.PublicKey) bool { return share.PublicKey() == key }) {
		t.Error("the shares are not in the order of the validators")
	}
}
