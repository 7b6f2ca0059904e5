package chain

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

const (
	routeBlock       = "POST /eth/v2/beacon/blocks"
	routeBlinded     = "POST /eth/v2/beacon/blinded_blocks"
	routeEnvelope    = "POST /eth/v1/beacon/execution_payload_envelopes"
	routeExit        = "POST /eth/v1/beacon/pool/voluntary_exits"
	routePreferences = "POST /eth/v1/validator/proposer_preferences"
	routeProposers   = "GET /eth/v2/validator/duties/proposer/"
	payloadDataPath  = "/eth/v1/validator/payload_attestation_data"
)

func empty(status int) Answer { return Answer{Status: status} }

func lighthouse(e *Endpoint) personality {
	return personality{version: "Lighthouse/v5.3.0-40d3423/x86_64-linux", answer: func(x *Exchange) Answer {
		switch {
		case x.Is(routeBlock, routeBlinded):
			answer, repeated := e.chain.gossip.repeats(x)
			if repeated {
				return Failure(http.StatusAccepted, "duplicate block")
			}
			return answer
		case x.Is(routeEnvelope):
			answer, repeated := e.chain.gossip.repeats(x)
			if repeated {
				return Failure(http.StatusBadRequest,
					"BAD_REQUEST: envelope failed gossip verification: EnvelopeAlreadySeen")
			}
			return answer
		}
		return x.Forward()
	}}
}

func lodestar(e *Endpoint) personality {
	return personality{version: "Lodestar/v1.23.0/6de0736", maxBody: 20 << 20, answer: func(x *Exchange) Answer {
		switch {
		case x.Is(routeEnvelope, routeExit):
			if x.Is(routeExit) && e.chain.isOfAnEarlierFork(x.Body) {
				return empty(http.StatusOK) // It goes out on that fork's topic, where nobody listens.
			}
			answer, repeated := e.chain.gossip.repeats(x)
			if repeated && x.Is(routeExit) {
				return Failure(http.StatusInternalServerError, "VOLUNTARY_EXIT_ERROR_ALREADY_EXISTS")
			} else if repeated {
				return Failure(http.StatusInternalServerError, "EXECUTION_PAYLOAD_ENVELOPE_ERROR_ALREADY_KNOWN")
			}
			return refusedWith(http.StatusInternalServerError, answer)
		case x.Is(routeBlock, routeBlinded, "POST /eth/v2/beacon/pool/attestations"):
			return refusedWith(http.StatusInternalServerError, x.Forward())
		case x.Is("GET /eth/v1/beacon/states/head/sync_committees"):
			return WithData(x.Forward(), func(committee map[string]json.RawMessage) map[string]json.RawMessage {
				committee["validator_aggregates"] = json.RawMessage("[]")
				return committee
			})
		case x.Is("GET /eth/v1/beacon/blocks/") && path.Base(x.URL.Path) == "root":
			// It reads the state's list of roots, where an empty slot has the block before it.
			if slot, err := strconv.ParseUint(path.Base(path.Dir(x.URL.Path)), 10, 32); err == nil {
				e.chain.whileLocked(func() {
					if phase0.Slot(slot) < e.chain.head().Slot {
						x.URL.Path = fmt.Sprintf("/eth/v1/beacon/blocks/%d/root",
							e.chain.blockAt(phase0.Slot(slot)).Slot)
					}
				})
			}
		}
		return x.Forward()
	}}
}

// refusedWith gives a refusal another status, and no list of failures.
func refusedWith(status int, answer Answer) Answer {
	if answer.Status == http.StatusBadRequest {
		return Failure(status, answer.reason())
	}
	return answer
}

// isOfAnEarlierFork reports whether the exit's epoch lies before the present fork.
func (c *Chain) isOfAnEarlierFork(body []byte) bool {
	var exit phase0.SignedVoluntaryExit
	return json.Unmarshal(body, &exit) == nil &&
		exit.Message.Epoch < c.rules.gloasEpoch && c.rules.gloasEpoch <= c.currentEpoch()
}

func nimbus(e *Endpoint) personality {
	const maxIDs = 16384
	return personality{version: "Nimbus/v24.9.0-8a6eab-stateofus", maxBody: 16 << 20, answer: func(x *Exchange) Answer {
		switch {
		case x.Is(routeBlock, routeBlinded):
			if level := x.URL.Query().Get("broadcast_validation"); level != "" && level != "gossip" {
				return Failure(http.StatusInternalServerError, "Only `gossip` broadcast_validation option supported")
			}
			answer := x.Forward()
			if answer.Status == http.StatusBadRequest {
				return jsonAnswer(http.StatusServiceUnavailable, map[string]any{
					"code": http.StatusServiceUnavailable, "stacktraces": []string{answer.reason()},
					"message": "Beacon node is currently syncing and not serving request on that endpoint",
				})
			}
			return answer
		case x.Is("POST /eth/v1/validator/beacon_committee_subscriptions"):
			var all []struct{ Slot phase0.Slot }
			now := e.chain.slotAt(e.chain.now())
			_ = json.Unmarshal(x.Body, &all) // The endpoint refuses what does not decode.
			for _, s := range all {
				if epoch := e.chain.rules.epochOf(s.Slot); s.Slot+1 < now {
					return Failure(http.StatusBadRequest, "Requested slot from the past")
				} else if wall := e.chain.rules.epochOf(now); epoch != wall && epoch != wall+1 {
					return Failure(http.StatusBadRequest, "Requested slot not in next wall-slot epoch")
				}
			}
		case x.Is("POST /eth/v1/beacon/states/"):
			var query struct{ IDs []string }
			_ = json.Unmarshal(x.Body, &query) // The endpoint refuses what does not decode.
			if count := len(query.IDs); count > maxIDs ||
				len(slices.Compact(slices.Sorted(slices.Values(query.IDs)))) < count {
				return Failure(http.StatusBadRequest, "Too many validator identifiers, or one twice")
			}
		case x.Is(routeProposers):
			return withoutGenesisProposer(x.Forward())
		}
		return x.Forward()
	}}
}

func withoutGenesisProposer(answer Answer) Answer {
	return WithData(answer, func(duties []map[string]string) []map[string]string {
		return slices.DeleteFunc(duties, func(duty map[string]string) bool { return duty["slot"] == "0" })
	})
}

func teku(e *Endpoint) personality {
	own, _ := url.Parse(e.URL) // made from a listener's address
	var builtLocally atomic.Pointer[string]
	version := "teku/v26.8.0/linux-x86_64/-eclipseadoptium-openjdk64bitservervm-java-25"
	return personality{version: version, answer: func(x *Exchange) Answer {
		host, _, _ := net.SplitHostPort(x.Host)
		switch now := fmt.Sprint(uint64(e.chain.slotAt(e.chain.now()))); {
		case host != "localhost" && host != own.Hostname():
			return Answer{Status: http.StatusForbidden, Body: []byte("Host not authorized")}
		case x.Is("GET /eth/v3/validator/blocks/"):
			answer := x.Forward()
			if answer.Header.Get("Eth-Execution-Payload-Blinded") == "false" {
				builtLocally.Store(new(path.Base(x.URL.Path)))
			}
			return answer
		case x.Is(routeBlinded):
			// It looks for the payload in what it built for the slot, and only then asks the builder.
			if slot := builtLocally.Load(); slot != nil && *slot == now {
				return Failure(http.StatusInternalServerError, "java.lang.IllegalStateException")
			}
			if answer := x.Forward(); answer.Status != http.StatusOK {
				return answer
			}
			return empty(http.StatusAccepted)
		case x.Is(routeEnvelope):
			answer, repeated := e.chain.gossip.repeats(x)
			if repeated {
				return Failure(http.StatusBadRequest,
					"Failed broadcast validation: Already received execution payload envelope")
			}
			return answer
		case x.Is(routeExit) && e.chain.isOfAnEarlierFork(x.Body):
			return empty(http.StatusOK) // Its peers reject it.
		case x.Is(routeProposers):
			return withoutGenesisProposer(x.Forward())
		}
		return x.Forward()
	}}
}

// prysmNode has Gloas's routes as drafts of the Beacon API had them.
type prysmNode struct {
	*Endpoint
	// vote is the first attestation data of a slot, which stands for the whole slot.
	vote atomic.Pointer[cachedVote]
}

type cachedVote struct {
	slot   string
	answer Answer
}

func prysm(e *Endpoint) personality {
	p := &prysmNode{Endpoint: e}
	return personality{version: "Prysm/v7.1.6-c40b59a (linux amd64)", answer: func(x *Exchange) Answer {
		answer := p.answer(x)
		// It compresses all its JSON, but the answers that are polled for would only cost the tests time.
		if answer.Status == http.StatusOK && answer.Header.Get("Content-Type") == "application/json" &&
			!x.Is("GET /eth/v1/node/syncing", "GET /eth/v1/beacon/genesis") {
			return x.Compressed(answer)
		}
		return answer
	}}
}

func (p *prysmNode) answer(x *Exchange) Answer {
	now := p.chain.slotAt(p.chain.now())
	switch {
	case x.Is("GET /eth/v1/validator/attestation_data"):
		return p.attestationData(x, now)
	case x.URL.Path == payloadDataPath:
		return Answer{Status: http.StatusNotFound, Body: []byte("404 page not found\n")}
	case x.Is("GET " + payloadDataPath + "/"):
		return p.payloadAttestationData(x, now)
	case x.Is("POST /eth/v4/validator/blocks/"):
		return Answer{Status: http.StatusMethodNotAllowed, Body: []byte("Method Not Allowed\n")}
	case x.Is("GET /eth/v4/validator/blocks/"):
		boost := x.URL.Query().Get("builder_boost_factor")
		x.Method = http.MethodPost
		x.Body = fmt.Appendf(nil, `{"min_bid":"0","builder_boost_factor":%q,"builders":[]}`, boost)
	case x.Is(routeEnvelope) && x.Header.Get("Eth-Execution-Payload-Blinded") == "":
		return Failure(http.StatusBadRequest, "Eth-Execution-Payload-Blinded header is required")
	case x.Is(routePreferences, "POST /eth/v1/beacon/pool/payload_attestations") &&
		x.Header.Get("Content-Type") == sszType:
		return Answer{Status: http.StatusUnsupportedMediaType, Body: []byte("Unsupported media type: " + sszType)}
	case x.Is("POST /eth/v1/validator/prepare_beacon_proposer") && p.chain.rules.isGloas(now):
		return empty(http.StatusOK)
	case x.Is(routeBlock, routeBlinded):
		return refusedWith(http.StatusInternalServerError, x.Forward())
	case x.Is(routeProposers):
		return withoutGenesisProposer(x.Forward())
	}
	return x.Forward()
}

func (p *prysmNode) attestationData(x *Exchange, now phase0.Slot) Answer {
	slot := x.URL.Query().Get("slot")
	if slot != fmt.Sprint(uint64(now)) {
		return Failure(http.StatusBadRequest,
			fmt.Sprintf("invalid request: slot %s is not the current slot %d", slot, now))
	}
	answer := x.Forward()
	if cached := p.vote.Load(); cached != nil && cached.slot == slot {
		return cached.answer
	} else if answer.Status == http.StatusOK {
		p.vote.Store(&cachedVote{slot, answer})
	}
	return answer
}

func (p *prysmNode) payloadAttestationData(x *Exchange, now phase0.Slot) Answer {
	slot := path.Base(x.URL.Path)
	if slot != fmt.Sprint(uint64(now)) {
		return Failure(http.StatusBadRequest, "payload attestation data is only available for current slot")
	}
	x.URL.Path, x.URL.RawQuery = payloadDataPath, "slot="+slot
	x.Header.Del("Accept")
	answer := x.Forward()
	due := p.chain.SlotStart(now).Add(p.chain.config.SlotTime * 3 / 4)
	switch {
	case answer.Status == http.StatusNoContent:
		return Failure(http.StatusServiceUnavailable, "no valid block root for slot "+slot)
	case p.chain.now().Before(due) && strings.Contains(string(answer.Body), "false"):
		return Failure(http.StatusServiceUnavailable, "payload attestation data not yet final for slot "+slot)
	}
	return answer
}
