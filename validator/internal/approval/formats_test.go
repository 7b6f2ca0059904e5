package approval

import (
	"testing"

	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

func TestVersion1OfTheExitSharesOpens(t *testing.T) {
	m := must(datadir.Inspect("../../testdata/formats/split"))
	store := must(openSignatures(m, capellaExit, folder(m)))
	if shares := store.partials(0, subject{}); len(store.partial) != 1 || shares[0] == nil || shares[1] == nil {
		t.Errorf("got %v, want the shares of operators 0 and 1 for validator 0", store.partial)
	}
}
