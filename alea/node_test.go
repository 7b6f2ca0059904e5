package alea

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/optimization"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

// The bubble also shows that no goroutine outlives its context.
func TestNodesWaitResumeAndStop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithTimeout(t.Context(), 24*time.Hour)
		defer stop()
		var begun, cutOff atomic.Bool
		var sent atomic.Int32
		nodes := make([]*Node, 4)
		for i := range nodes {
			nodes[i] = must(Start(ctx, Config{
				Self: i, Replicas: 4, Keys: sim.NewKeys(i, 4), BatchSize: 2, KeptRounds: 8,
				Send: func(to int, message []byte) {
					if sent.Add(1) == 50_000 { // Virtual time stands still while they talk.
						t.Error("the nodes do not come to rest")
						stop()
					}
					if begun.Load() && (to != 3 || !cutOff.Load()) {
						_ = nodes[to].Receive(i, message)
					}
				},
			}))
		}
		if synctest.Wait(); sent.Load() > 0 {
			t.Fatal("the nodes talk with nothing to order")
		}
		begun.Store(true)
		wantError(t, nodes[0].Submit(ctx, Request{Client: 1}), "may not submit")
		soon, cancel := context.WithTimeout(ctx, time.Hour)
		defer cancel()
		if err := nodes[0].Submit(soon, Request{Sequence: ClientWindow}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a request past the window: %v", err)
		}

		// order submits far more than fits, and reads it at so many nodes.
		order := func(first, end uint64, readers int) {
			var requests []Request
			for sequence := first; sequence < end; sequence++ {
				requests = append(requests, Request{Sequence: sequence})
			}
			go func() {
				if err := nodes[0].Submit(ctx, requests...); err != nil {
					t.Error(err)
				}
			}()
			for next := first; next < end; {
				var batch Batch
				for _, node := range nodes[:readers] {
					var err error
					if batch, err = node.Next(ctx); err != nil {
						t.Fatalf("request %d is not delivered: %v", next, err)
					}
				}
				for _, request := range batch.Requests {
					if next++; request.Sequence != next-1 {
						t.Fatalf("request %d comes in place of %d", request.Sequence, next-1)
					}
				}
			}
			synctest.Wait()
		}
		cutOff.Store(true)
		order(0, 100, 3)
		cutOff.Store(false)
		order(100, 101, 3)
		if _, err := nodes[3].Next(ctx); !errors.Is(err, ErrBehind) {
			t.Fatalf("a node that missed everything: %v", err)
		}
		must(0, nodes[3].Resume(nodes[1].Checkpoint()))
		order(101, 102, 4)
		if leader := nodes[3].Leader(); leader != 1 {
			t.Errorf("the leader after replica 0 is %d", leader)
		}

		go stop()
		if _, err := nodes[0].Next(t.Context()); !errors.Is(err, context.Canceled) {
			t.Errorf("Next on a node that has stopped: %v", err)
		}
	})
}

func TestBenchmarkCanTurnOptimizationsOff(t *testing.T) {
	ctx := optimization.Without(t.Context(), optimization.FullRounds)
	config := &must(Start(ctx, Config{Replicas: 4, Keys: sim.NewKeys(0, 4), Send: func(int, []byte) {}})).replica.config
	if config.uses(optimization.FullRounds) || !config.uses(optimization.FixedCoins) {
		t.Errorf("it does without %06b", config.without)
	}
}
