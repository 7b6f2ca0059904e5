package approval

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// Visitor stands in for a stopped node, for as long as it takes to swap approvals with the others.
type Visitor struct {
	syncer syncer
	key    Key
	digest atomic.Pointer[Digest]
}

// NewVisitor returns a Visitor that adds what it hears to the store. The key may be nil.
func NewVisitor(store *Store, key Key) *Visitor {
	inbox := newInbox(len(store.votes), slog.New(slog.DiscardHandler))
	v := &Visitor{syncer: syncer{store: store, inbox: inbox}, key: key}
	v.digest.Store(new(store.Digest()))
	return v
}

// Receive takes a gossip payload.
func (v *Visitor) Receive(from int, payload []byte) {
	if len(payload) > 0 && payload[0] == kindRecords {
		v.syncer.inbox.put(from, payload[1:])
	}
}

// Digest is for the heartbeat.
func (v *Visitor) Digest() Digest { return *v.digest.Load() }

// Swap returns the operators that have all that the store has, and nothing more. It waits until that
// is all who are linked, until it is hopeless that any will be, or until ctx ends. If it must leave
// for the node, the error is datadir.ErrInUse.
func (v *Visitor) Swap(ctx context.Context, network Network, mustLeave, hopeless func() bool) ([]int, error) {
	var inStep []int
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return inStep, nil
		}
		if mustLeave() {
			return nil, datadir.ErrInUse
		}
		if err := v.syncer.step(network, v.key); err != nil {
			return nil, err
		}
		v.digest.Store(new(v.syncer.store.Digest()))
		peers := network.Linked()
		inStep = nil
		for _, peer := range peers {
			if v.Digest().matches(peer.Digest) {
				inStep = append(inStep, peer.Operator)
			}
		}
		if len(inStep) == len(peers) && (len(peers) > 0 || hopeless()) {
			return inStep, nil
		}
	}
}
