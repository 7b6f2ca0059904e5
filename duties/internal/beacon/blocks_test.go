package beacon

import (
	"encoding/json"
	"maps"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

func TestGasLimitScheduleIsReadAsFarAsItCanBe(t *testing.T) {
	raw := `[{"EPOCH":"20","GAS_LIMIT":"75000000"},{"epoch":10,"gas_limit":61000000},{"EPOCH":"30"}]`
	values := specValues(map[string]json.RawMessage{"GAS_LIMIT_SCHEDULE": []byte(raw)})
	got, _ := values["GAS_LIMIT_SCHEDULE"].(map[phase0.Epoch]uint64)
	if !maps.Equal(got, map[phase0.Epoch]uint64{10: 61_000_000, 20: 75_000_000}) {
		t.Errorf("%v", got)
	}
}
