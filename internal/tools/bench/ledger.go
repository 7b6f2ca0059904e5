package bench

import (
	"encoding/binary"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/alea"
)

// ledger compares what the replicas deliver, and counts it while it is open.
type ledger struct {
	started chan struct{} // closed once every healthy replica has delivered
	resumes atomic.Int64
	seed    maphash.Seed

	mu     sync.Mutex
	recent [4096]entry // by round
	last   []delivery  // for each healthy replica
	counts
}

type entry struct{ round, digest uint64 }

type delivery struct {
	at        time.Time
	nextRound uint64
}

type counts struct {
	requests        []int
	rounds, batches uint64
	pause           time.Duration
	latencies       histogram
}

func newLedger(healthy int) *ledger {
	l := &ledger{started: make(chan struct{}), seed: maphash.MakeSeed(), last: make([]delivery, healthy)}
	l.requests = make([]int, healthy)
	return l
}

// record takes a batch whose requests are stamped with their time since began.
func (l *ledger) record(replica int, batch alea.Batch, began time.Time) error {
	now, stamp := time.Now(), func(r alea.Request) uint64 { return binary.BigEndian.Uint64(r.Data) }
	e := entry{batch.Round, 1}
	for _, r := range batch.Requests {
		e.digest = maphash.Comparable(l.seed, [...]uint64{e.digest, uint64(r.Client), r.Sequence, stamp(r)})
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	known := &l.recent[e.round%uint64(len(l.recent))]
	if known.round == e.round && known.digest != 0 && *known != e {
		return fmt.Errorf("replicas disagree in round %d, which is a bug; please report it", e.round)
	}
	*known = e
	if replica >= len(l.last) {
		return nil
	}

	before := l.last[replica]
	l.last[replica] = delivery{now, batch.Round + 1}
	if before.at.IsZero() {
		if !slices.Contains(l.last, delivery{}) {
			close(l.started)
		}
		return nil
	}
	l.requests[replica] += len(batch.Requests)
	l.rounds += batch.Round + 1 - before.nextRound
	l.batches++
	l.pause = max(l.pause, now.Sub(before.at))
	if batch.Proposer == replica {
		for _, r := range batch.Requests {
			l.latencies.add(now.Sub(began) - time.Duration(stamp(r)))
		}
	}
	return nil
}

// open forgets the warm-up.
func (l *ledger) open() time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.counts = counts{requests: make([]int, len(l.last))}
	return time.Now()
}

func (l *ledger) close(opened time.Time) BroadcastResult {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, last := range l.last {
		l.pause = max(l.pause, time.Since(last.at))
	}
	requests := slices.Min(l.requests)
	return BroadcastResult{
		Requests: requests, Throughput: rounded(float64(requests) / time.Since(opened).Seconds()),
		Latency: l.latencies.latency(), Sigma: rounded(float64(l.rounds) / float64(max(l.batches, 1))),
		Pause: milliseconds(l.pause), Resumes: int(l.resumes.Load()),
	}
}
