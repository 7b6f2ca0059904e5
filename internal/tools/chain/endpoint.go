package chain

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/phase0"
)

// Faults are the ways in which one endpoint departs from a healthy beacon node.
type Faults struct {
	Down         bool   `json:"down,omitempty"`     // closes every connection
	Hang         bool   `json:"hang,omitempty"`     // accepts requests and never answers
	DelayMS      int64  `json:"delay_ms,omitempty"` // answers, and sends events, late
	Syncing      bool   `json:"syncing,omitempty"`  // says so, and answers duty requests with 503
	StaleHead    bool   `json:"stale_head,omitempty"`
	WrongSource  bool   `json:"wrong_source,omitempty"`
	FeeRecipient string `json:"fee_recipient,omitempty"`  // builds blocks that pay this address
	Builder      bool   `json:"builder,omitempty"`        // offers blinded blocks, and in Gloas a builder's bid
	Blobs        int    `json:"blobs,omitempty"`          // full-size blobs in each block
	BlockDelayMS int64  `json:"block_delay_ms,omitempty"` // takes this long to give a block
	PayloadGwei  uint64 `json:"payload_gwei,omitempty"`   // says that its payloads are worth this
	InvalidBlock bool   `json:"invalid_block,omitempty"`  // builds blocks that no endpoint takes

	// PaysGwei is what its payloads can be seen to pay. Without it, their transactions cannot be read.
	PaysGwei   uint64 `json:"pays_gwei,omitempty"`
	FalseBlobs bool   `json:"false_blobs,omitempty"` // gives blobs that are not those of the block's commitments

	StaleParent bool `json:"stale_parent,omitempty"` // a stale head on which it also builds
	FarTarget   bool `json:"far_target,omitempty"`   // attestation data whose target is 1,000 epochs ahead
	// Lies gives what a Byzantine operator would propose: a head that does not exist, and aggregates
	// and contributions whose signature is not that of their votes.
	Lies bool `json:"lies,omitempty"`
	// FewerVotes has aggregates and contributions lack up to so many votes, as if they had not arrived.
	FewerVotes int `json:"fewer_votes,omitempty"`
	// An optimistic node, or one whose execution client is offline, says so and answers
	// everything, with a head that no other node has.
	Optimistic       bool `json:"optimistic,omitempty"`
	ExecutionOffline bool `json:"el_offline,omitempty"`
	NoEvents         bool `json:"no_events,omitempty"` // the event stream opens and stays silent
	// GenesisShift is added to the genesis time, in seconds. To a node that starts against
	// it, a positive shift is a clock that runs behind.
	GenesisShift int64 `json:"genesis_shift,omitempty"`
}

// Endpoint is one operator's view of the chain.
type Endpoint struct {
	URL string

	chain   *Chain
	name    string
	handler atomic.Pointer[http.Handler]

	// The chain's lock guards these.
	faults   Faults
	payee    *bellatrix.ExecutionAddress // Faults.FeeRecipient
	changed  chan struct{}               // closed when the faults are replaced
	streams  map[chan event]bool
	prepared map[phase0.ValidatorIndex]preparation
}

func (c *Chain) listen(ctx context.Context) (*Endpoint, error) {
	open := c.config.Listen
	if open == nil {
		open = func(int) (net.Listener, error) { return new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0") }
	}
	listener, err := open(len(c.endpoints))
	if err != nil {
		return nil, err
	}
	e := &Endpoint{
		URL:      "http://" + listener.Addr().String(),
		chain:    c,
		name:     fmt.Sprintf("node-%d", len(c.endpoints)),
		changed:  make(chan struct{}),
		streams:  map[chan event]bool{},
		prepared: map[phase0.ValidatorIndex]preparation{},
	}
	e.handler.Store(new(e.routes()))
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			(*e.handler.Load()).ServeHTTP(w, r)
		}),
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	c.running.Go(func() { _ = server.Serve(listener) }) // ends only by Close
	c.running.Go(func() {
		<-ctx.Done()
		_ = server.Close()
	})
	return e, nil
}

// Wrap puts a handler in front of the endpoint's, for the requests that arrive until unwrap is called.
func (e *Endpoint) Wrap(wrap func(next http.Handler) http.Handler) (unwrap func()) {
	next := e.handler.Load()
	e.handler.Store(new(wrap(*next)))
	return func() { e.handler.Store(next) }
}

// SetFaults replaces the endpoint's faults.
func (e *Endpoint) SetFaults(faults Faults) error {
	if faults.Blobs < 0 || faults.Blobs > maxBlobs {
		return refuse("blobs must be from 0 to %d", maxBlobs)
	}
	var payee *bellatrix.ExecutionAddress
	if faults.FeeRecipient != "" {
		payee = new(bellatrix.ExecutionAddress)
		if !decodeHex(payee[:], faults.FeeRecipient) {
			return refuse("fee_recipient must be a 0x address")
		}
	}
	e.chain.mu.Lock()
	defer e.chain.mu.Unlock()
	close(e.changed)
	e.faults, e.payee, e.changed = faults, payee, make(chan struct{})
	return nil
}

func (e *Endpoint) currentFaults() (Faults, <-chan struct{}) {
	e.chain.mu.Lock()
	defer e.chain.mu.Unlock()
	return e.faults, e.changed
}

// head is the block that this endpoint takes for the head.
func (e *Endpoint) head() *block {
	head := e.chain.head()
	if (e.faults.StaleHead || e.faults.StaleParent) && head.parent != nil {
		return head.parent
	}
	return head
}

// gate applies the faults that act on whole requests.
func (e *Endpoint) gate(ctx context.Context) {
	faults, changed := e.currentFaults()
	if faults.Down || faults.Hang {
		for faults.Hang && !faults.Down && ctx.Err() == nil {
			select {
			case <-changed:
				faults, changed = e.currentFaults()
			case <-ctx.Done():
			}
		}
		panic(http.ErrAbortHandler) // net/http's way to drop a connection
	}
	// A slow node acts on a request even if its client has given up.
	time.Sleep(time.Duration(faults.DelayMS) * time.Millisecond)
}

func (e *Endpoint) routes() http.Handler {
	c, mux := e.chain, http.NewServeMux()
	version := "dvnode-chain/" + e.name
	for pattern, h := range map[string]handler{
		"GET /eth/v1/beacon/genesis":                             e.locked(e.genesis),
		"GET /eth/v1/config/spec":                                constant(c.rules.published),
		"GET /eth/v1/config/fork_schedule":                       constant(c.rules.forks),
		"GET /eth/v1/node/version":                               constant(map[string]string{"version": version}),
		"GET /eth/v1/node/syncing":                               e.locked(e.syncing),
		"POST /eth/v1/beacon/states/{state}/validators":          e.locked(e.validators),
		"GET /eth/v1/beacon/states/{state}/committees":           e.locked(e.committees),
		"GET /eth/v1/beacon/states/{state}/sync_committees":      e.locked(e.syncCommittee),
		"GET /eth/v1/beacon/states/{state}/finality_checkpoints": e.locked(e.finality),
		"GET /eth/v1/beacon/headers/{block}":                     e.fromBlock(e.header),
		"GET /eth/v1/beacon/blocks/{block}/root":                 e.fromBlock(e.blockRoot),
		"GET /eth/v2/beacon/blocks/{block}":                      e.locked(e.revealedBlock),
		"GET /eth/v2/beacon/blocks/{block}/attestations":         e.fromBlock(e.blockAttestations),

		"POST /eth/v1/validator/duties/attester/{epoch}": e.synced(e.attesterDuties),
		"GET /eth/v1/validator/duties/proposer/{epoch}":  e.synced(e.proposerDuties(0)),
		"GET /eth/v2/validator/duties/proposer/{epoch}":  e.synced(e.proposerDuties(1)),
		"POST /eth/v1/validator/duties/sync/{epoch}":     e.synced(e.syncDuties),
		"POST /eth/v1/validator/duties/ptc/{epoch}":      e.synced(e.payloadDuties),
		"POST /eth/v1/validator/liveness/{epoch}":        e.synced(e.liveness),

		"GET /eth/v1/validator/attestation_data":                           e.synced(e.attestationData),
		"GET /eth/v2/validator/aggregate_attestation":                      e.synced(e.aggregateAttestation),
		"GET /eth/v1/validator/sync_committee_contribution":                e.synced(e.contribution),
		"GET /eth/v1/validator/payload_attestation_data":                   e.synced(e.payloadVoteData),
		"GET /eth/v3/validator/blocks/{slot}":                              e.building(e.produceFulu),
		"POST /eth/v4/validator/blocks/{slot}":                             e.building(e.produceGloas),
		"GET /eth/v1/validator/execution_payload_envelopes/{slot}/{block}": e.synced(e.builtEnvelope),

		"POST /eth/v1/validator/prepare_beacon_proposer":        e.locked(e.prepare),
		"POST /eth/v1/validator/beacon_committee_subscriptions": e.subscribe(seenAttesterSubscription),
		"POST /eth/v1/validator/sync_committee_subscriptions":   e.subscribe(seenSyncSubscription),

		"POST /eth/v2/beacon/blocks":                      e.publishBlock,
		"POST /eth/v2/beacon/blinded_blocks":              e.publishBlindedBlock,
		"POST /eth/v1/beacon/execution_payload_envelopes": e.publishEnvelope,
		"POST /eth/v1/beacon/pool/voluntary_exits":        c.submitExit,
	} {
		mux.Handle(pattern, e.serve(h))
	}
	for pattern, h := range c.submissions {
		mux.Handle(pattern, e.serve(h))
	}
	mux.HandleFunc("GET /eth/v1/events", e.events)
	mux.HandleFunc("POST /referee/fault", e.controlFaults)
	mux.HandleFunc("GET /referee/report", e.controlReport)
	return mux
}

// locked runs a handler under the chain's lock. Its reply is encoded afterwards.
func (e *Endpoint) locked(h handler) handler {
	return func(r *request) (*reply, error) {
		e.chain.mu.Lock()
		defer e.chain.mu.Unlock()
		return h(r)
	}
}

// synced is locked, for the routes that a syncing node refuses.
func (e *Endpoint) synced(h handler) handler {
	return e.locked(func(r *request) (*reply, error) {
		if e.faults.Syncing {
			return nil, &apiError{Code: http.StatusServiceUnavailable, Message: "the node is syncing"}
		}
		return h(r)
	})
}

// building is synced, for the routes that give a block.
func (e *Endpoint) building(h handler) handler {
	return func(r *request) (*reply, error) {
		faults, _ := e.currentFaults()
		time.Sleep(time.Duration(faults.BlockDelayMS) * time.Millisecond)
		return e.synced(h)(r)
	}
}

func constant(data any) handler {
	return func(*request) (*reply, error) { return &reply{data: data}, nil }
}
