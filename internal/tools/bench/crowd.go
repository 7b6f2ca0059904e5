package bench

import (
	"context"
	"runtime"

	"github.com/alea-dv/dvnode/alea"
)

// With many replicas for each core, their pairings would each take a thread and starve the network,
// whose links would then look dead. So they take turns, and their messages wait outside the links.
const (
	replicasPerCore = 8
	inboxSize       = 1 << 15
)

func (s Setup) crowded() bool { return s.Operators > replicasPerCore*runtime.GOMAXPROCS(0) }

// queuedKeys does each operation when one of the turns is free.
type queuedKeys struct {
	keys  alea.Keys
	turns chan struct{}
}

func (k queuedKeys) turn() (done func()) {
	k.turns <- struct{}{}
	return func() { <-k.turns }
}

func (k queuedKeys) Share(message []byte) []byte {
	defer k.turn()()
	return k.keys.Share(message)
}

func (k queuedKeys) Combine(message []byte, shares map[int][]byte) ([]byte, []int) {
	defer k.turn()()
	return k.keys.Combine(message, shares)
}

func (k queuedKeys) Verify(message, signature []byte) bool {
	defer k.turn()()
	return k.keys.Verify(message, signature)
}

// queued returns a receive function that leaves the waiting to a goroutine.
func queued(ctx context.Context, receive func(from int, payload []byte)) func(int, []byte) {
	inbox := make(chan func(), inboxSize)
	go func() {
		for ctx.Err() == nil {
			select {
			case deliver := <-inbox:
				deliver()
			case <-ctx.Done():
			}
		}
	}()
	return func(from int, payload []byte) {
		select {
		case inbox <- func() { receive(from, payload) }:
		case <-ctx.Done():
		}
	}
}
