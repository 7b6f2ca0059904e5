package p2p

import (
	"cmp"
	"slices"
	"time"
)

// A lane is one of a link's two independent sequences of messages.
type lane int

const (
	control lane = iota
	bulk
	lanes
)

const (
	maxControlPayload = 32 << 10  // Send takes anything larger for bulk
	maxUrgentPayload  = 512 << 10 // more would hold up the link's acknowledgements for too long
	maxBatchBytes     = 60 << 10  // for a frame of several messages; fits one Noise record
	maxBatchMessages  = 1024
	entryOverhead     = 64 // makes empty messages count against a queue's limit
)

func (l lane) maxFrameBytes() int { return [lanes]int{maxUrgentPayload, maxPayload}[l] }
func (l lane) maxQueueBytes() int { return [lanes]int{8 << 20, 64 << 20}[l] }

type entry struct {
	number  uint64
	payload []byte
	expires time.Time
}

func (e entry) expired(now time.Time) bool { return !e.expires.IsZero() && !now.Before(e.expires) }

// A queue holds the messages of one lane that the peer has not acknowledged.
type queue struct {
	limit   int
	entries []entry
	bytes   int
	last    uint64 // the number of the newest message
	acked   uint64
	dropped uint64 // how many made room for others
}

// push makes room by dropping the oldest messages, whose duties matter least.
func (q *queue) push(payload []byte, expires time.Time) {
	q.last++
	q.entries = append(q.entries, entry{q.last, payload, expires})
	q.bytes += len(payload) + entryOverhead
	for q.bytes > q.limit {
		q.pop()
		q.dropped++
	}
}

func (q *queue) pop() {
	q.bytes -= len(q.entries[0].payload) + entryOverhead
	q.entries[0] = entry{}
	q.entries = q.entries[1:]
}

func (q *queue) acknowledge(number uint64) {
	q.acked = max(q.acked, min(number, q.last))
	for len(q.entries) > 0 && q.entries[0].number <= number {
		q.pop()
	}
}

func (q *queue) expire(now time.Time) {
	q.entries = slices.DeleteFunc(q.entries, func(e entry) bool {
		if e.expired(now) {
			q.bytes -= len(e.payload) + entryOverhead
		}
		return e.expired(now)
	})
}

// removeLarger takes out the messages that have more bytes than the limit.
func (q *queue) removeLarger(limit int) (removed []entry) {
	q.entries = slices.DeleteFunc(q.entries, func(e entry) bool {
		if len(e.payload) > limit {
			removed, q.bytes = append(removed, e), q.bytes-len(e.payload)-entryOverhead
		}
		return len(e.payload) > limit
	})
	return removed
}

// batch returns one frame's worth of live, consecutive messages numbered above after.
func (q *queue) batch(after uint64, now time.Time) (first uint64, payloads [][]byte) {
	start, _ := slices.BinarySearchFunc(q.entries, after+1, func(e entry, number uint64) int {
		return cmp.Compare(e.number, number)
	})
	size := 0
	for _, e := range q.entries[start:] {
		if e.expired(now) {
			continue
		}
		size += len(e.payload)
		if len(payloads) == 0 {
			first = e.number
		} else if e.number != first+uint64(len(payloads)) || size > maxBatchBytes || len(payloads) == maxBatchMessages {
			break
		}
		payloads = append(payloads, e.payload)
	}
	return first, payloads
}
