package sim

import "time"

// event is an action, the arrival of a frame, or else a call of Advance.
type event struct {
	action   func()
	from, to *Process
	frame    []byte
	alarm    time.Duration // on the process's clock, if a timer is firing
}

// agenda is a heap of events, by time and then in the order pushed. The simulator spends most of its
// own time here, and container/heap would allocate for each event.
type agenda struct {
	heap   []entry
	events []event
	free   []uint32
	pushed uint32
}

type entry struct {
	at           time.Duration
	order, event uint32
}

func (a entry) before(b entry) bool { return a.at < b.at || a.at == b.at && a.order < b.order }

func (a *agenda) len() int { return len(a.heap) }

func (a *agenda) push(at time.Duration, e event) {
	a.pushed++
	added := entry{at, a.pushed, uint32(len(a.events))}
	if last := len(a.free) - 1; last >= 0 {
		added.event, a.free = a.free[last], a.free[:last]
		a.events[added.event] = e
	} else {
		a.events = append(a.events, e)
	}
	i := len(a.heap)
	a.heap = append(a.heap, added)
	for ; i > 0 && added.before(a.heap[(i-1)/2]); i = (i - 1) / 2 {
		a.heap[i] = a.heap[(i-1)/2]
	}
	a.heap[i] = added
}

func (a *agenda) pop() (time.Duration, event) {
	first, size := a.heap[0], len(a.heap)-1
	moved, i := a.heap[size], 0
	for child := 1; child < size; i, child = child, 2*child+1 {
		if child+1 < size && a.heap[child+1].before(a.heap[child]) {
			child++
		}
		if !a.heap[child].before(moved) {
			break
		}
		a.heap[i] = a.heap[child]
	}
	a.heap[i] = moved
	a.heap = a.heap[:size]
	a.free = append(a.free, first.event)
	return first.at, a.events[first.event]
}
