package ceremony

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// exchangeHistory merges the slashing histories of the previous cluster's participants. They are a
// quorum of it, so whatever it signed is in the history of a correct one among them.
func (r *run) exchangeHistory(ctx context.Context, s *session) (merged slashing.History, err error) {
	if r.Plan.Origin != nil {
		return r.meetMovers(ctx, s)
	}
	if r.Plan.Previous == nil {
		return merged, nil
	}
	// A newcomer has no database yet, so it knows only a named network's clock.
	chain, clocked := r.Plan.Network.Chain()
	plausible := func(slashing.History, time.Time) error { return nil }
	if r.old != nil {
		db, err := r.Dir.OpenDatabase(r.Plan.Network)
		if err != nil {
			return merged, err
		}
		defer db.Close()
		plausible = db.Plausible
		chain, clocked = db.Chain()
	}
	perRound := (dkg.MaxPayload - len(phase0.Root{})) / binary.Size(slashing.Watermarks{})
	for keys := range slices.Chunk(r.Plan.Previous.PublicKeys(), perRound) {
		payloads, err := s.Broadcast(ctx, encodeHistory(r.oldHistory, keys))
		if err != nil {
			return merged, err
		}
		for i, payload := range payloads {
			if _, member := r.Plan.Previous.Index(r.participants[i].Identity); !member {
				continue
			}
			history, ok := decodeHistory(payload, keys)
			if !ok {
				return merged, &dkg.Fault{Participant: i, Deed: "sent a malformed slashing history"}
			}
			if err = plausible(history, time.Now()); err == nil && clocked {
				err = checkSources(history, chain, time.Now())
			}
			if err == nil {
				err = merged.Merge(history)
			}
			if err != nil {
				return merged, stopf("cannot take over the records of %s: %v", r.participants[i].Name, err)
			}
		}
	}
	return merged, nil
}

// checkSources refuses a source that cannot be justified yet. It would lock its validator out until it is.
func checkSources(history slashing.History, chain slashing.Chain, now time.Time) error {
	epoch := phase0.Epoch(max(0, now.Sub(chain.Genesis)) / chain.SlotDuration / time.Duration(chain.SlotsPerEpoch))
	for key, marks := range history.Validators {
		if marks.Source > 0 && marks.Source >= epoch {
			return fmt.Errorf("validator %s has the source %d, which cannot be justified yet in epoch %d; "+
				"check the clocks",
				key, marks.Source, epoch)
		}
	}
	return nil
}

func encodeHistory(history slashing.History, keys []tbls.PublicKey) []byte {
	marks := make([]slashing.Watermarks, len(keys))
	for i, key := range keys {
		marks[i] = history.Validators[key]
	}
	payload, _ := binary.Append(slices.Clone(history.GenesisValidatorsRoot[:]), binary.BigEndian, marks) // fixed size
	return payload
}

func decodeHistory(payload []byte, keys []tbls.PublicKey) (history slashing.History, ok bool) {
	marks := make([]slashing.Watermarks, len(keys))
	rest := payload[copy(history.GenesisValidatorsRoot[:], payload):]
	if _, err := binary.Decode(rest, binary.BigEndian, marks); err != nil {
		return history, false
	}
	if history.GenesisValidatorsRoot == (phase0.Root{}) { // its node has never met the chain
		return history, true
	}
	history.Validators = make(map[tbls.PublicKey]slashing.Watermarks, len(keys))
	for i, key := range keys {
		history.Validators[key] = marks[i]
	}
	return history, true
}
