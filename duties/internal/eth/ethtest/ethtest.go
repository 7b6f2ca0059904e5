// Package ethtest makes specs and blocks for tests.
package ethtest

import (
	"math"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/api"
	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	apifulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"github.com/holiman/uint256"

	"github.com/alea-dv/dvnode/duties/internal/eth"
)

// GloasSlot is the first slot of Gloas.
const GloasSlot phase0.Slot = 320

// Values is a mainnet spec as the client library gives it, in Fulu from genesis.
func Values() map[string]any {
	return map[string]any{
		"SECONDS_PER_SLOT": 12 * time.Second, "SLOTS_PER_EPOCH": uint64(32),
		"EPOCHS_PER_SYNC_COMMITTEE_PERIOD": uint64(256), "SYNC_COMMITTEE_SIZE": uint64(512),
		"CAPELLA_FORK_EPOCH": uint64(0), "CAPELLA_FORK_VERSION": phase0.Version{3},
		"FULU_FORK_EPOCH": uint64(0), "FULU_FORK_VERSION": phase0.Version{6},
		"GLOAS_FORK_EPOCH": uint64(GloasSlot / 32), "GLOAS_FORK_VERSION": phase0.Version{7},
		"HEZE_FORK_EPOCH": uint64(math.MaxUint64), "HEZE_FORK_VERSION": phase0.Version{8},
	}
}

// Spec makes the spec of a chain that starts at genesis.
func Spec(t testing.TB, genesis time.Time, values map[string]any) *eth.Spec {
	t.Helper()
	spec, err := eth.NewSpec(&apiv1.Genesis{GenesisTime: genesis, GenesisValidatorsRoot: phase0.Root{1}}, values)
	if err != nil {
		t.Fatal(err)
	}
	return spec
}

// FuluBlock encodes an otherwise empty block, as it is proposed.
func FuluBlock(t testing.TB, spec *eth.Spec, slot phase0.Slot, payee bellatrix.ExecutionAddress,
	transactions ...bellatrix.Transaction,
) []byte {
	t.Helper()
	value, _, err := spec.EncodeFuluProposal(
		&api.VersionedProposal{Fulu: &apifulu.BlockContents{Block: &electra.BeaconBlock{
			Slot: slot, ProposerIndex: 7,
			Body: &electra.BeaconBlockBody{
				RANDAOReveal:  phase0.BLSSignature{9},
				ETH1Data:      &phase0.ETH1Data{BlockHash: make([]byte, 32)},
				SyncAggregate: &altair.SyncAggregate{SyncCommitteeBits: make([]byte, 64)},
				ExecutionPayload: &deneb.ExecutionPayload{
					FeeRecipient: payee, Transactions: transactions, BaseFeePerGas: new(uint256.Int),
				},
				ExecutionRequests: &electra.ExecutionRequests{},
			},
		}}})
	if err != nil {
		t.Fatal(err)
	}
	return value
}
