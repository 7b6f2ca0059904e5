package beacon

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// identityLifetime is for an upgrade that no broken connection gave away.
const identityLifetime = 5 * time.Minute

// identity is what a node says of itself, which changes only when it restarts.
type identity struct {
	version string
	values  map[string]any
	askedAt time.Time
}

func (n *node) askIdentity(ctx context.Context) (identity, error) {
	spec, err := fetch[map[string]json.RawMessage](ctx, n, get("/eth/v1/config/spec"))
	if err != nil {
		return identity{}, err
	}
	if len(spec) == 0 {
		return identity{}, errors.New("its spec is empty")
	}
	software, err := fetch[struct{ Version string }](ctx, n, get("/eth/v1/node/version"))
	if err != nil {
		return identity{}, err
	}
	return identity{oneLine(software.Version), specValues(spec), time.Now()}, nil
}

// specValues keeps the numbers, durations and fork versions of a spec, in the types that eth.NewSpec takes.
func specValues(spec map[string]json.RawMessage) map[string]any {
	values := map[string]any{}
	for name, raw := range spec {
		text := strings.Trim(string(raw), `"`)
		if strings.HasSuffix(name, "_FORK_VERSION") {
			if b, err := hex.DecodeString(strings.TrimPrefix(text, "0x")); err == nil &&
				len(b) == len(phase0.Version{}) {
				values[name] = phase0.Version(b)
			}
		} else if name == "BLOB_SCHEDULE" {
			values[name] = blobChanges(raw)
		} else if name == "GAS_LIMIT_SCHEDULE" {
			values[name] = gasLimits(raw)
		} else if name == "SECONDS_PER_SLOT" {
			if seconds, err := strconv.ParseUint(text, 10, 32); err == nil {
				values[name] = time.Duration(seconds) * time.Second
			}
		} else if number, err := strconv.ParseUint(text, 10, 64); err == nil {
			values[name] = number
		}
	}
	return values
}

// blobChanges returns the epochs at which the blob limit changes, as far as they can be read.
func blobChanges(raw json.RawMessage) (epochs []phase0.Epoch) {
	var schedule []struct{ Epoch json.Number }
	_ = json.Unmarshal(raw, &schedule)
	for _, entry := range schedule {
		if epoch, err := strconv.ParseUint(entry.Epoch.String(), 10, 64); err == nil {
			epochs = append(epochs, phase0.Epoch(epoch))
		}
	}
	return epochs
}
