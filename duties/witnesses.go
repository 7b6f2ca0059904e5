package duties

import (
	"sync"

	"github.com/alea-dv/dvnode/duties/internal/await"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// witnesses notes which operators have proposed what. Among f+1 of them one is correct, so what
// they claim is not made up.
type witnesses[C comparable] struct {
	// learned is raised by each new witness.
	learned *await.Signal

	mu     sync.Mutex
	claims quorum.Tally[C]
}

// add returns all who have made the claim. The cluster's decision is no witness.
func (w *witnesses[C]) add(proposer int, claim C) quorum.Set {
	w.mu.Lock()
	defer w.mu.Unlock()
	if proposer != theCluster && w.claims.Add(proposer, claim) {
		w.learned.Raise()
	}
	return w.claims.For(claim)
}

// believes reports whether this operator is among the witnesses, or another correct one must be.
func (e *Engine) believes(witnesses quorum.Set) bool {
	return witnesses.Has(e.config.Self) || witnesses.Len() >= e.group.OneCorrect()
}

// othersVouch leaves this operator out, since what it has adopted is no second opinion.
func (e *Engine) othersVouch(witnesses quorum.Set) bool {
	return (witnesses &^ (1 << e.config.Self)).Len() >= e.group.OneCorrect()
}
