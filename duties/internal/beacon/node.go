package beacon

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/attestantio/go-eth2-client/api"
	eth2http "github.com/attestantio/go-eth2-client/http"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"github.com/rs/zerolog"
)

// State says whether a beacon node may be used, and if not why.
type State string

// Only a node that is OK is asked for anything but its health.
const (
	OK          State = "ok"
	Unreachable State = "unreachable"
	Syncing     State = "syncing"
	Optimistic  State = "optimistic"
	ELOffline   State = "el_offline"
	WrongChain  State = "wrong_chain"
)

// Health is what is known of one beacon node.
type Health struct {
	Name     string
	State    State
	Problem  error
	Version  string
	HeadSlot phase0.Slot
	Latency  time.Duration
}

// requestTimeout only ends requests that have no deadline of their own.
const requestTimeout = 30 * time.Second

type node struct {
	name string
	// base has no secrets: the client's transport adds them.
	base   string
	client *http.Client
	// api is set once, before the node is first OK.
	api *eth2http.Service

	// The pool's mutex guards the rest.
	health   Health
	examined bool
	// headAt is when an event last named the head.
	headAt time.Time
	// slowUntil ranks the node last for a while after another answered in its place.
	slowUntil time.Time
}

func newNode(address *url.URL, dial Dialer) *node {
	n := &node{
		name: address.Host,
		base: address.Scheme + "://" + address.Host,
		client: &http.Client{
			Transport: newTransport(address, dial),
			// A redirect would take the credentials to a host that nobody configured.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}
	n.health = Health{Name: n.name, State: Unreachable, Problem: fmt.Errorf("beacon node %s has not answered yet", n.name)}
	return n
}

// connect readies the client library, which lives as long as lifetime and caches whether the node is up.
func (n *node) connect(lifetime, ctx context.Context) error {
	if n.api == nil {
		service, err := n.newService(lifetime, false)
		if err != nil {
			return err
		}
		n.api = service
	}
	if !n.api.IsSynced() {
		n.api.CheckConnectionState(ctx)
	}
	return nil
}

func (n *node) newService(lifetime context.Context, onlyJSON bool) (*eth2http.Service, error) {
	service, err := eth2http.New(lifetime,
		eth2http.WithAddress(n.base), eth2http.WithHTTPClient(n.client), eth2http.WithTimeout(requestTimeout),
		eth2http.WithAllowDelayedStart(true), eth2http.WithCustomSpecSupport(true), eth2http.WithLogLevel(zerolog.Disabled),
		eth2http.WithEnforceJSON(onlyJSON))
	if err != nil {
		return nil, err
	}
	return service.(*eth2http.Service), nil
}

// sszOrJSON is for requests that the library sends as SSZ, which a node or its proxy need not take.
func (n *node) sszOrJSON(ctx context.Context, request func(*eth2http.Service) error) error {
	if err := request(n.api); !answered(err, http.StatusUnsupportedMediaType, http.StatusNotAcceptable) {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	service, err := n.newService(ctx, true)
	if err != nil {
		return err
	}
	return request(service)
}

// syncState asks how far the node is. The library's answer leaves out el_offline.
func (n *node) syncState(ctx context.Context) (Health, error) {
	began := time.Now()
	sync, err := getJSON[struct {
		HeadSlot     phase0.Slot `json:"head_slot"`
		SyncDistance phase0.Slot `json:"sync_distance"`
		IsSyncing    bool        `json:"is_syncing"`
		IsOptimistic bool        `json:"is_optimistic"`
		ELOffline    bool        `json:"el_offline"`
	}](ctx, n, syncingPath)
	health := Health{Name: n.name, State: OK, HeadSlot: sync.HeadSlot, Latency: time.Since(began)}
	switch {
	// Some clients call themselves syncing while they wait for genesis.
	case sync.IsSyncing && (sync.HeadSlot > 0 || sync.SyncDistance > 1):
		health.State, health.Problem = Syncing, fmt.Errorf("beacon node %s is syncing, %d slots behind", n.name, sync.SyncDistance)
	case sync.ELOffline:
		health.State, health.Problem = ELOffline, fmt.Errorf("beacon node %s has lost its execution client", n.name)
	case sync.IsOptimistic:
		health.State, health.Problem = Optimistic, fmt.Errorf("beacon node %s is optimistic: its execution client has not verified the head", n.name)
	}
	return health, err
}

func (n *node) open(ctx context.Context, path, accept string) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, n.base+path, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", accept)
	response, err := n.client.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return nil, &api.Error{StatusCode: response.StatusCode, Data: body}
	}
	return response.Body, nil
}

// getJSON serves the few routes that the client library lacks.
func getJSON[T any](ctx context.Context, n *node, path string) (data T, err error) {
	body, err := n.open(ctx, path, "application/json")
	if err != nil {
		return data, err
	}
	defer body.Close()
	var answer struct{ Data *T }
	if err := json.NewDecoder(body).Decode(&answer); err != nil {
		return data, err
	}
	if answer.Data == nil {
		return data, errors.New("it has no data")
	}
	return *answer.Data, nil
}
