package beacon

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/version"
)

// State says whether a beacon node may be used, and if not why.
type State string

// A node is in the first of these states that applies, and otherwise OK.
const (
	WrongChain  State = "wrong_chain"
	Unreachable State = "unreachable"
	Syncing     State = "syncing"
	ELOffline   State = "el_offline"
	Optimistic  State = "optimistic"
	OK          State = "ok"
)

// Health is what is known of one beacon node.
type Health struct {
	Name     string
	State    State
	Problem  error
	Version  string
	HeadSlot phase0.Slot
	Latency  time.Duration
	// Usable is set if duties may rest on the node. One that is usable but not OK is asked last.
	Usable bool
	// publishes is also set for a node whose head must not be signed, but that has peers to tell.
	publishes bool
}

// nearHead is how many slots behind a node may be and still be used. Clients call themselves
// syncing after an empty slot or two, or while they have few peers.
const nearHead = 2

// requestTimeout only ends requests that have no deadline of their own.
const requestTimeout = 30 * time.Second

const syncingPath = "/eth/v1/node/syncing"

type node struct {
	name string
	// base has no secrets: the client's transport adds them.
	base      string
	address   *url.URL
	client    *http.Client
	userAgent string
	quirks    quirks
	// Only the goroutine that examines the node uses its identity.
	identity identity

	// The pool's mutex guards the rest.
	health   Health
	examined bool
	// restarted is set when the node may have restarted, until it is next examined.
	restarted bool
	// recoveredAt is when the node last came back, or was first found well.
	recoveredAt time.Time
	// headAt is when an event last named the head.
	headAt time.Time
	// slowUntil ranks the node last for a while after another answered in its place.
	slowUntil time.Time
}

func newNode(address *url.URL, dial Dialer) *node {
	n := &node{
		userAgent: "dvnode/" + version.String(),
		name:      address.Host,
		address:   address,
		base:      address.Scheme + "://" + address.Host,
		client: &http.Client{
			Transport: newTransport(address, dial),
			// A redirect would take the credentials to a host that nobody configured.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
	}
	n.health = Health{
		Name: n.name, State: Unreachable, Problem: fmt.Errorf("beacon node %s has not answered yet", n.name),
	}
	return n
}

// syncState asks how far the node is.
func (n *node) syncState(ctx context.Context) (Health, error) {
	began := time.Now()
	sync, err := fetch[struct {
		HeadSlot     *phase0.Slot `json:"head_slot"`
		SyncDistance phase0.Slot  `json:"sync_distance"`
		IsSyncing    bool         `json:"is_syncing"`
		IsOptimistic bool         `json:"is_optimistic"`
		ELOffline    bool         `json:"el_offline"`
	}](ctx, n, get(syncingPath))
	if err != nil {
		return Health{}, err
	} else if sync.HeadSlot == nil {
		return Health{}, errors.New("it names no head")
	}
	health := Health{Name: n.name, State: OK, HeadSlot: *sync.HeadSlot, Latency: time.Since(began)}
	health.publishes = !sync.IsSyncing || sync.SyncDistance <= nearHead
	health.Usable = health.publishes && !sync.IsOptimistic
	switch {
	// Some clients call themselves syncing while they wait for genesis.
	case sync.IsSyncing && (health.HeadSlot > 0 || sync.SyncDistance > 1):
		health.State = Syncing
		unit := "slots"
		if sync.SyncDistance == 1 {
			unit = "slot"
		}
		health.Problem = fmt.Errorf("beacon node %s is syncing, %d %s behind", n.name, sync.SyncDistance, unit)
	case sync.ELOffline:
		health.State = ELOffline
		health.Problem = fmt.Errorf("beacon node %s has lost its execution client", n.name)
	case sync.IsOptimistic:
		health.State = Optimistic
		health.Problem = fmt.Errorf("beacon node %s is optimistic: its execution client has not verified the head",
			n.name)
	}
	return health, nil
}
