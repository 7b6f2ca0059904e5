package validatorapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/beacon"
	"github.com/alea-dv/dvnode/duties/internal/timing"
	"github.com/alea-dv/dvnode/internal/version"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// chainRoutes tell the client of the chain and of its duties. Most are passed on to a beacon node.
func (s *Server) chainRoutes() map[string]handler {
	return map[string]handler{
		"GET /eth/v1/node/health":  func(call) (answer, error) { return answer{}, nil },
		"GET /eth/v1/node/syncing": s.syncing,
		"GET /eth/v1/node/version": func(call) (answer, error) {
			return data(map[string]string{"version": "dvnode/" + version.String()})
		},

		"GET /eth/v1/beacon/genesis":                          s.relay,
		"GET /eth/v1/config/spec":                             s.relay,
		"GET /eth/v1/config/fork_schedule":                    s.relay,
		"GET /eth/v1/config/deposit_contract":                 s.relay,
		"GET /eth/v1/node/peer_count":                         s.relay,
		"GET /eth/v1/beacon/states/head/fork":                 s.relay,
		"GET /eth/v1/beacon/states/head/finality_checkpoints": s.relay,
		"GET /eth/v1/beacon/headers/{block}":                  s.relay,
		"GET /eth/v1/beacon/blocks/{block}/root":              s.relay,
		"GET /eth/v1/validator/duties/proposer/{epoch}":       s.relay,
		"GET /eth/v2/validator/duties/proposer/{epoch}":       s.relay,
		"POST /eth/v1/validator/duties/attester/{epoch}":      s.relayIndices,
		"POST /eth/v1/validator/duties/sync/{epoch}":          s.relayIndices,
		"POST /eth/v1/validator/duties/ptc/{epoch}":           s.relayIndices,

		"GET /eth/v1/beacon/states/{state}/validators":      s.validators,
		"POST /eth/v1/beacon/states/{state}/validators":     s.validators,
		"GET /eth/v1/beacon/states/{state}/validators/{id}": s.validator,
		"POST /eth/v1/validator/liveness/{epoch}": func(call) (answer, error) {
			return answer{}, refuse(http.StatusBadRequest,
				"turn the validator client's doppelganger protection off: it would find the cluster itself")
		},
	}
}

// syncing always says no. While its beacon nodes are away, the operator still signs what the cluster decides.
func (s *Server) syncing(call) (answer, error) {
	return answer{body: fmt.Appendf(nil,
		`{"data":{"head_slot":"%d","sync_distance":"0","is_syncing":false,"is_optimistic":false,"el_offline":false}}`,
		s.config.Beacons.HeadSlot())}, nil
}

// plainPath has no escapes, with which a parameter could lead to another route.
var plainPath = regexp.MustCompile(`^[\w/]{1,200}$`)

func (s *Server) relay(c call) (answer, error) { return s.ask(c, c.URL.EscapedPath(), nil) }

func (s *Server) relayIndices(c call) (answer, error) {
	indices, err := decodeList[phase0.ValidatorIndex](c, s.longestList(c))
	if err != nil {
		return answer{}, err
	}
	body, _ := json.Marshal(append([]phase0.ValidatorIndex{}, indices...)) // Numbers cannot fail.
	return s.ask(c, c.URL.EscapedPath(), body)
}

// ask returns a beacon node's answer, with the key shares' public keys in place of the validators'.
func (s *Server) ask(c call, path string, body []byte) (answer, error) {
	if !plainPath.MatchString(path) {
		return answer{}, refuse(http.StatusBadRequest, "a parameter of the path is malformed")
	}
	reply, err := s.config.Beacons.Relay(c.Context(), path, body)
	if err != nil {
		return answer{}, refuse(beacon.StatusOf(err), "%s", err)
	}
	const prefix, digits = `"0x`, 2 * len(tbls.PublicKey{})
	for rest, found := reply, true; found; {
		var key tbls.PublicKey
		if _, rest, found = bytes.Cut(rest, []byte(prefix)); len(rest) <= digits || rest[digits] != '"' {
			continue
		}
		if _, err := hex.Decode(key[:], rest[:digits]); err != nil {
			continue
		}
		if validator, ours := s.byKey[key]; ours {
			hex.Encode(rest, s.config.Validators[validator].Shares[s.config.Self][:])
		}
	}
	return answer{body: reply}, nil
}

type validatorQuery struct {
	IDs      []string `json:"ids"`
	Statuses []string `json:"statuses,omitempty"`
}

func (s *Server) validators(c call) (answer, error) {
	if c.Method != http.MethodPost { // The limit on headers bounds these lists.
		return s.lookUp(c, validatorQuery{listed(c.Request, "id"), listed(c.Request, "status")})
	}
	fields, err := decode[struct{ IDs, Statuses json.RawMessage }](c)
	if err != nil {
		return answer{}, err
	}
	list := func(field json.RawMessage) ([]string, error) {
		if c.body = field; field == nil {
			return nil, nil
		}
		return decodeList[string](c, s.longestList(c))
	}
	ids, err := list(fields.IDs)
	statuses, statusErr := list(fields.Statuses)
	if err = cmp.Or(err, statusErr); err != nil {
		return answer{}, err
	}
	return s.lookUp(c, validatorQuery{ids, statuses})
}

func (s *Server) validator(c call) (answer, error) {
	list, err := s.lookUp(c, validatorQuery{IDs: []string{c.PathValue("id")}})
	if err != nil {
		return answer{}, err
	}
	var found struct{ Data []json.RawMessage }
	if err := json.Unmarshal(list.body, &found); err != nil {
		return answer{}, fmt.Errorf("the beacon node's answer is malformed: %w", err)
	} else if len(found.Data) == 0 {
		return answer{}, refuse(http.StatusNotFound, "the cluster has no such validator on the chain")
	}
	return data(found.Data[0])
}

// lookUp asks only for the cluster's validators, and only at the head. For the client no others exist.
func (s *Server) lookUp(c call, query validatorQuery) (answer, error) {
	var keys []string
	for _, id := range query.IDs {
		if validator, ours := s.identify(id); ours {
			keys = append(keys, s.config.Validators[validator].PublicKey.String())
		}
	}
	if len(keys) == 0 { // A beacon node would take that for all.
		return data([]struct{}{})
	}
	// Prysm begins each sync committee member's work with such a request, as the slot starts.
	if len(keys) == 1 && len(s.config.Validators) > 1 {
		s.attestationsFirst(c)
	}
	slices.Sort(keys)
	body, _ := json.Marshal(validatorQuery{slices.Compact(keys), query.Statuses}) // Strings cannot fail.
	return s.ask(c, "/eth/v1/beacon/states/head/validators", body)
}

// attestationsFirst holds back a request that comes early in a slot, until the attestations are out.
func (s *Server) attestationsFirst(c call) {
	slot := c.spec.CurrentSlot()
	ctx, cancel := context.WithDeadline(c.Context(), c.spec.Start(slot).Add(c.spec.Scale(timing.AttestationsFirst)))
	defer cancel()
	if !time.Now().Before(c.spec.Genesis) {
		s.Duty(slot, attestation).await(ctx, func() bool { return false })
	}
}

// identify finds a validator by its index or by this operator's key share. Any other key is noted.
func (s *Server) identify(id string) (validator int, ours bool) {
	if index, err := strconv.ParseUint(id, 10, 64); err == nil {
		member, ours := s.config.Schedule.Member(phase0.ValidatorIndex(index))
		return member.Validator, ours
	}
	var key tbls.PublicKey
	digits, err := hex.DecodeString(strings.TrimPrefix(id, "0x"))
	if err != nil || len(digits) != len(key) {
		return 0, false
	}
	key = tbls.PublicKey(digits)
	if validator, ours = s.byShare[key]; !ours {
		s.health.heldWrongKey(key)
	}
	return validator, ours
}

// listed reads a list from the query, whether its name is repeated or its entries have commas between them.
func listed(r *http.Request, name string) []string {
	return strings.FieldsFunc(strings.Join(r.URL.Query()[name], ","), func(r rune) bool { return r == ',' })
}

// streamEvents passes on the heads and payloads that the beacon nodes announce. It takes any topic, since
// a client that is refused one would go without the others.
func (s *Server) streamEvents(w http.ResponseWriter, r *http.Request) {
	beacons, topics, stream := s.config.Beacons, listed(r, "topics"), http.NewResponseController(w)
	s.health.heard(beacons.Spec(), 1)
	defer s.health.heard(beacons.Spec(), -1)
	w.Header().Set("Content-Type", "text/event-stream")
	keepAlive := time.NewTicker(beacons.Spec().SlotDuration)
	defer keepAlive.Stop()
	for sent, text := beacons.LastEvents(), ":\n\n"; ; text = "" {
		changed := beacons.Changed.Next()
		for i, event := range beacons.LastEvents() {
			if event != sent[i] && slices.Contains(topics, event.Topic) {
				text += "event: " + event.Topic + "\ndata: " + event.Data + "\n\n"
			}
			sent[i] = event
		}
		if text == "" {
			select {
			case <-changed:
				continue
			case <-r.Context().Done():
				return
			case <-keepAlive.C:
				text = ":\n\n"
			}
		}
		_ = stream.SetWriteDeadline(time.Now().Add(writeTimeout)) // A closed connection fails the write too.
		if _, err := io.WriteString(w, text); err != nil || stream.Flush() != nil {
			return
		}
	}
}
