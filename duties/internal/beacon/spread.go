package beacon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// ranked lists the usable nodes: the newest head first, then the prompt before the slow, and
// otherwise in their configured order.
func (p *Pool) ranked() []*node {
	p.mu.Lock()
	defer p.mu.Unlock()
	nodes := slices.DeleteFunc(slices.Clone(p.nodes), func(n *node) bool { return n.health.State != OK })
	now := time.Now()
	slow := func(n *node) int { return max(0, n.slowUntil.Compare(now)) }
	slices.SortStableFunc(nodes, func(a, b *node) int {
		return cmp.Or(cmp.Compare(b.health.HeadSlot, a.health.HeadSlot), cmp.Compare(slow(a), slow(b)))
	})
	return nodes
}

type answer[T any] struct {
	from  *node
	value T
	err   error
}

func call[T any](ctx context.Context, n *node, request func(context.Context, *node) (T, error), answers chan<- answer[T]) {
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
		var impatience <-chan time.Time
		if len(nodes) > 0 {
			go call(ctx, nodes[0], request, answers)
			waiting, nodes = append(waiting, nodes[0]), nodes[1:]
		}
		if len(nodes) > 0 {
			impatience = time.After(p.delayBefore(nodes[0], waiting[0]))
		}
		select {
		case <-impatience:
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

// delayBefore is longer for a node that is behind, whose quick answer would be a worse one.
func (p *Pool) delayBefore(next, asked *node) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if next.health.HeadSlot < asked.health.HeadSlot {
		return p.slotDuration() / 6
	}
	return p.slotDuration() / 24
}

func (p *Pool) demote(nodes []*node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, n := range nodes {
		n.slowUntil = time.Now().Add(4 * p.slotDuration())
	}
}

// tell submits to every usable node, and returns as soon as one has accepted. The others go on
// until ctx ends.
func tell(ctx context.Context, p *Pool, request func(context.Context, *node) error) (err error) {
	nodes := p.ranked()
	if len(nodes) == 0 {
		return p.noneUsable()
	}
	answers := make(chan answer[struct{}], len(nodes))
	for _, n := range nodes {
		go call(ctx, n, func(ctx context.Context, n *node) (struct{}, error) { return struct{}{}, request(ctx, n) }, answers)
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
