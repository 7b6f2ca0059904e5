package beacon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/duties/internal/timing"
)

// ranked lists the usable nodes: the well before the unwell, then the newest head first, then the
// prompt before the slow, and otherwise in their configured order.
func (p *Pool) ranked() []*node {
	p.mu.Lock()
	defer p.mu.Unlock()
	nodes := slices.DeleteFunc(slices.Clone(p.nodes), func(n *node) bool { return !n.health.Usable })
	now := time.Now()
	slow := func(n *node) int { return max(0, n.slowUntil.Compare(now)) }
	slices.SortStableFunc(nodes, func(a, b *node) int {
		return cmp.Or(compareViews(a.health, b.health), cmp.Compare(slow(a), slow(b)))
	})
	return nodes
}

// compareViews is negative if a has the better view of the chain.
func compareViews(a, b Health) int {
	switch {
	case a.State == OK && b.State != OK:
		return -1
	case a.State != OK && b.State == OK:
		return 1
	}
	return cmp.Compare(b.HeadSlot, a.HeadSlot)
}

// publishers lists the nodes that submissions go to.
func (p *Pool) publishers() []*node {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(p.nodes), func(n *node) bool { return !n.health.publishes })
}

type answer[T any] struct {
	from  *node
	value T
	err   error
}

func call[T any](ctx context.Context, n *node, request func(context.Context, *node) (T, error),
	answers chan<- answer[T],
) {
	result := answer[T]{from: n}
	defer func() {
		// The library dereferences fields that a faulty node can leave null.
		if failure := recover(); failure != nil {
			result.err = n.explain(fmt.Errorf("%v", failure))
		}
		answers <- result
	}()
	result.value, result.err = request(ctx, n)
	result.err = n.explain(result.err)
}

func (p *Pool) noneUsable() error {
	return cmp.Or(p.Problem(), errors.New("no beacon node is usable"))
}

// ask returns the first good answer. The next node is asked when one fails or is slow, and those
// asked before may still answer.
func ask[T any](ctx context.Context, p *Pool, request func(context.Context, *node) (T, error)) (value T, err error) {
	nodes := p.ranked()
	if len(nodes) == 0 {
		return value, p.noneUsable()
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	answers := make(chan answer[T], len(nodes))
	var waiting []*node
	for len(nodes)+len(waiting) > 0 {
		var askNext <-chan time.Time
		if len(nodes) > 0 {
			go call(ctx, nodes[0], request, answers)
			waiting, nodes = append(waiting, nodes[0]), nodes[1:]
		}
		if len(nodes) > 0 {
			askNext = time.After(p.delayBefore(nodes[0], waiting[0]))
		}
		select {
		case <-askNext:
		case <-ctx.Done():
			return value, cmp.Or(err, waiting[0].explain(ctx.Err()))
		case a := <-answers:
			position := slices.Index(waiting, a.from)
			if a.err == nil {
				p.demote(waiting[:position])
				return a.value, nil
			}
			waiting, err = slices.Delete(waiting, position, position+1), cmp.Or(err, a.err)
		}
	}
	return value, err
}

// askForBest is ask for an answer that can be doubtful without being wrong, such as a short list. The
// request counts its flaws. With any, the other nodes are asked too, and the answer with the fewest is taken.
func askForBest[T any](ctx context.Context, p *Pool, request func(context.Context, *node) (T, int, error)) (T, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex
	var best T
	var fewest int
	value, err := ask(ctx, p, func(ctx context.Context, n *node) (T, error) {
		value, flaws, err := request(ctx, n)
		if err != nil || flaws <= 0 {
			return value, err
		}
		mu.Lock()
		defer mu.Unlock()
		if fewest == 0 {
			time.AfterFunc(timing.BetterAnswer.Of(p.slotDuration()), cancel)
		}
		if fewest == 0 || flaws < fewest {
			best, fewest = value, flaws
		}
		return value, errors.New("it is doubtful")
	})
	mu.Lock()
	defer mu.Unlock()
	if err != nil && fewest > 0 {
		return best, nil
	}
	return value, err
}

func (p *Pool) delayBefore(next, asked *node) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if compareViews(asked.health, next.health) < 0 {
		return timing.WorseBeacon.Of(p.slotDuration())
	}
	return timing.NextBeacon.Of(p.slotDuration())
}

func (p *Pool) demote(nodes []*node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, n := range nodes {
		n.slowUntil = time.Now().Add(timing.SlowBeacon.Of(p.slotDuration()))
	}
}

// tell submits to every publisher, and returns as soon as one has accepted. The others go on
// until ctx ends.
func tell(ctx context.Context, p *Pool, request func(context.Context, *node) error) (err error) {
	nodes := p.publishers()
	if len(nodes) == 0 {
		return p.noneUsable()
	}
	answers := make(chan answer[struct{}], len(nodes))
	for _, n := range nodes {
		go call(ctx, n, func(ctx context.Context, n *node) (struct{}, error) {
			return struct{}{}, request(ctx, n)
		}, answers)
	}
	for range nodes {
		select {
		case <-ctx.Done():
			return cmp.Or(err, nodes[0].explain(ctx.Err()))
		case a := <-answers:
			if a.err == nil {
				return nil
			}
			if err == nil || progress(a.err) > progress(err) {
				err = a.err
			}
		}
	}
	return err
}

// progress orders failures by their promise: most of a batch got through, it may yet, it never will.
func progress(err error) int {
	switch status, _ := errors.AsType[*statusError](err); {
	case !IsRefusal(err):
		return 1
	case status.partial:
		return 2
	}
	return 0
}
