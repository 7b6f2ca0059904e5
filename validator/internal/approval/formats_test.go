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

func TestVersion1OfEndorsedApprovalsOpens(t *testing.T) {
	m := must(datadir.Inspect("../../testdata/formats/endorsed"))
	ledger := must(Open(m))
	for purpose, validator := range map[Purpose]int{Exit: 0, Presign: 1, Deposit: 1} {
		store := must(openSignatures(m, purpose, folder(m)))
		if _, signed := store.whole[validator]; !signed || ledger.Approvers(purpose, validator).Len() != 3 {
			t.Errorf("%s has %v, approved by %b", store.name(), store.whole, ledger.Approvers(purpose, validator))
		}
	}
	if indices := must(readIndices(m)); len(indices) != 2 || !m.EndorsementsRequired() {
		t.Errorf("the indices are %v, and endorsements are required: %t", indices, m.EndorsementsRequired())
	}
}
