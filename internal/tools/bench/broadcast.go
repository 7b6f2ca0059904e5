package bench

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"runtime/metrics"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/alea-dv/dvnode/alea"
	"github.com/alea-dv/dvnode/internal/bft/optimization"
)

const (
	stampSize = 8 // a request begins with the time of its submission
	warmUp    = time.Second
	heapParts = 10
	// broadcastWindow is wider than a validator's, which carries only 4 MB/s on a round trip of 100 ms.
	broadcastWindow = 4 << 20
)

// BroadcastConfig describes a run of the atomic broadcast.
type BroadcastConfig struct {
	Setup
	Batch, Size int
	Duration    time.Duration
	// Rate is the requests a second of one client that picks a replica for each. At 0, every healthy
	// replica has a client that submits as fast as the replica takes its requests.
	Rate int
	// CrashAt is when in the measured time the replicas crash. At 0 they are down from the start.
	CrashAt time.Duration
	Without Without
}

// BroadcastResult covers the time after the warm-up, at the replicas that are neither crashed nor slow.
type BroadcastResult struct {
	Requests   int     `json:"requests"` // at the replica that delivered fewest
	Throughput float64 `json:"requests_per_s"`
	Latency            // from submission until delivery at the same replica
	Sigma      float64 `json:"sigma"`            // agreement rounds for each batch
	Pause      float64 `json:"longest_pause_ms"` // between two batches at one replica
	Resumes    int     `json:"resumes"`          // from checkpoints, by any replica
	Heap       []int   `json:"heap_mib"`         // live in the whole process, after each tenth of the time
}

func (r BroadcastResult) String() string {
	return fmt.Sprintf(`ordered    %.0f requests a second, %d in all
latency    p50 %.1f ms, p99 %.1f ms, mean %.1f ms
σ          %.3f agreement rounds for a batch
pause      at most %.1f ms between batches
resumed    %d times from a checkpoint
live heap  %v MiB`,
		r.Throughput, r.Requests, r.P50, r.P99, r.Mean, r.Sigma, r.Pause, r.Resumes, r.Heap)
}

type broadcastRun struct {
	BroadcastConfig
	cluster *cluster
	nodes   []*alea.Node
	inboxes []func(from int, payload []byte)
	ready   atomic.Bool // nodes and inboxes are filled
	began   time.Time
	ledger  *ledger
}

// Broadcast orders requests for a fixed time, and checks that all replicas deliver the same.
func Broadcast(ctx context.Context, config BroadcastConfig) (BroadcastResult, error) {
	err := cmp.Or(config.check(),
		within("batch", config.Batch, 1, 1<<16), within("size", config.Size, stampSize, alea.MaxData),
		within("duration", config.Duration, 100*time.Millisecond, 24*time.Hour),
		within("rate", config.Rate, 0, 10_000_000), within("crash-at", config.CrashAt, 0, config.Duration))
	if err == nil && config.CrashAt > 0 && config.Crashed == 0 {
		err = errors.New("--crash-at needs --crashed, to say how many replicas crash")
	}
	if err != nil {
		return BroadcastResult{}, err
	}
	config.window = broadcastWindow
	r := &broadcastRun{BroadcastConfig: config, began: time.Now(), ledger: newLedger(config.healthy())}
	if r.cluster, err = startCluster(ctx, config.Setup, r.receive); err != nil {
		return BroadcastResult{}, err
	}
	defer r.cluster.close()

	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	doomed, crash := context.WithCancel(ctx)
	defer crash()
	spawn := func(ctx context.Context, task func(context.Context) error) {
		tasks.Go(func() {
			if err := task(ctx); err != nil && ctx.Err() == nil {
				fail(err)
			}
		})
	}
	lives := slices.Concat(slices.Repeat([]context.Context{ctx}, r.live()),
		slices.Repeat([]context.Context{doomed}, r.Crashed))
	if err := r.startNodes(lives); err != nil {
		return BroadcastResult{}, err
	}
	if r.CrashAt == 0 {
		crash()
		if err := r.cluster.crash(ctx); err != nil {
			return BroadcastResult{}, err
		}
	}
	for i, life := range lives {
		spawn(life, func(ctx context.Context) error { return r.read(ctx, i) })
		if r.Rate == 0 && (i < r.healthy() || i >= r.live()) {
			spawn(life, func(ctx context.Context) error { return r.saturate(ctx, i) })
		}
	}
	if r.Rate > 0 {
		spawn(ctx, r.trickle)
	}

	select {
	case <-r.ledger.started:
	case <-ctx.Done():
	case <-time.After(linkLimit):
		fail(fmt.Errorf("nothing was ordered in %v; try fewer operators or a smaller batch", linkLimit))
	}
	_ = sleep(ctx, warmUp)
	spawn(doomed, func(ctx context.Context) error {
		if sleep(ctx, r.CrashAt) == nil {
			crash()
			closeAll(r.cluster.networks[r.live():])
		}
		return nil
	})
	return r.measure(ctx), context.Cause(ctx)
}

func (r *broadcastRun) startNodes(lives []context.Context) error {
	turns := make(chan struct{}, runtime.GOMAXPROCS(0))
	for i, network := range r.cluster.networks {
		var keys alea.Keys = r.cluster.keys[i]
		inbox := func(from int, payload []byte) { _ = r.nodes[i].Receive(from, payload) } // A refusal shows as a stall.
		if r.crowded() {
			keys, inbox = queuedKeys{keys, turns}, queued(lives[i], inbox)
		}
		node, err := alea.Start(optimization.Without(lives[i], r.Without.replica), alea.Config{
			Cluster: []byte("bench"), Self: i, Replicas: r.Operators, Keys: keys,
			Send:      func(to int, message []byte) { network.Send(to, message, time.Time{}) },
			BatchSize: r.Batch, MaxUndelivered: r.Without.undelivered(),
		})
		if err != nil {
			return err
		}
		r.nodes, r.inboxes = append(r.nodes, node), append(r.inboxes, inbox)
	}
	r.ready.Store(true)
	return nil
}

func (r *broadcastRun) receive(to, from int, payload []byte) {
	if r.ready.Load() {
		r.inboxes[to](from, payload)
	}
}

func (r *broadcastRun) measure(ctx context.Context) BroadcastResult {
	var heap []int
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	start := r.ledger.open()
	for part := range time.Duration(heapParts) {
		_ = sleep(ctx, time.Until(start.Add((part+1)*r.Duration/heapParts)))
		metrics.Read(live)
		heap = append(heap, int(live[0].Value.Uint64()>>20))
	}
	result := r.ledger.close(start)
	result.Heap = heap
	return result
}

// requests makes a client's next requests.
func (r *broadcastRun) requests(client int, next *uint64, count int, submitted time.Time) []alea.Request {
	requests, data := make([]alea.Request, count), make([]byte, count*r.Size)
	for i := range requests {
		requests[i] = alea.Request{Client: client, Sequence: *next, Data: data[i*r.Size : (i+1)*r.Size]}
		binary.BigEndian.PutUint64(requests[i].Data, uint64(submitted.Sub(r.began)))
		*next++
	}
	return requests
}

func (r *broadcastRun) saturate(ctx context.Context, replica int) (err error) {
	count := min(r.Batch, alea.MaxData/r.Size)
	for next := uint64(0); err == nil; {
		err = r.nodes[replica].Submit(ctx, r.requests(replica, &next, count, time.Now())...)
	}
	return err
}

// trickle stamps each request with the time at which it was due, so that a stall counts in full.
func (r *broadcastRun) trickle(ctx context.Context) (err error) {
	next := make([]uint64, r.healthy())
	for due := time.Now(); err == nil; due = due.Add(time.Second / time.Duration(r.Rate)) {
		if err := sleep(ctx, time.Until(due)); err != nil {
			return err
		}
		replica := rand.IntN(r.healthy())
		if !r.Without.leaderPrediction {
			if leader := r.nodes[replica].Leader(); leader < r.healthy() {
				replica = leader
			}
		}
		err = r.nodes[replica].Submit(ctx, r.requests(replica, &next[replica], 1, due)...)
	}
	return err
}

// read is the application at one replica. It has no state, so a peer's checkpoint is all that it needs.
func (r *broadcastRun) read(ctx context.Context, replica int) error {
	for {
		batch, err := r.nodes[replica].Next(ctx)
		if err == nil {
			err = r.ledger.record(replica, batch, r.began)
		} else if errors.Is(err, alea.ErrBehind) {
			if r.nodes[replica].Resume(r.nodes[rand.IntN(r.healthy())].Checkpoint()) == nil {
				r.ledger.resumes.Add(1)
			}
			err = sleep(ctx, time.Millisecond)
		}
		if err != nil {
			return err
		}
	}
}
