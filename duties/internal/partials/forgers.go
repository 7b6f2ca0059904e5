package partials

import (
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/router"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// Forgers remembers, across duties, who has sent a wrong partial signature. Finding a forger anew
// would cost many times each duty's own work. The zero value is ready.
type Forgers struct {
	mu    sync.Mutex
	until [quorum.MaxReplicas]phase0.Slot
}

func (f *Forgers) remember(operator int, until phase0.Slot) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.until[operator] = until
}

// suspects returns the recent forgers, or none if they are needed for a quorum.
func (f *Forgers) suspects(peers router.Peers, now phase0.Slot) (suspects quorum.Set) {
	f.mu.Lock()
	for operator := range peers.Others().Members() {
		if now < f.until[operator] {
			suspects.Add(operator)
		}
	}
	f.mu.Unlock()
	if suspects == 0 || 1+(peers.Linked()&^suspects).Len() < peers.Group.Quorum() {
		return 0
	}
	return suspects
}
