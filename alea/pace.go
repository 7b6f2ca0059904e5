package alea

import (
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/agreement"
	"github.com/alea-dv/dvnode/internal/bft/optimization"
	"github.com/alea-dv/dvnode/internal/bft/vcbc"
)

// Estimates of time stay within these bounds, whatever faulty replicas do to them.
const (
	minEstimate = time.Millisecond
	maxEstimate = 5 * time.Second
)

// batchWork is about how long a replica computes on one full batch.
const batchWork = 1500 * time.Microsecond

// minDeep is twice the usual MaxUndelivered. Less than that gains too little.
const minDeep = 8

// pace is when to broadcast and to vote: the paper's pipelining prediction. Safety depends on none of it.
type pace struct {
	now, wake time.Time

	pendingSince time.Time                    // when the next batch began to fill
	begun        map[agreement.Slot]time.Time // the broadcasts in progress
	roundBegun   time.Time                    // zero while there is nothing to order

	broadcastTimes []time.Duration // lately, for each sender; 0 if unknown
	broadcastTime  time.Duration   // their median, which one slow sender does not move
	roundTime      time.Duration
	// roundTrip is the quickest own broadcast lately, which has spent least in queues; 0 if unknown.
	roundTrip time.Duration
}

func average(estimate, sample time.Duration) time.Duration {
	sample = min(max(sample, minEstimate), maxEstimate)
	if estimate == 0 {
		return sample
	}
	return (3*estimate + sample) / 4
}

// passed reports whether a moment has come, and if not, asks for a call of Advance then.
func (p *pace) passed(moment time.Time) bool {
	if !p.now.Before(moment) {
		return true
	}
	if p.wake.IsZero() || moment.Before(p.wake) {
		p.wake = moment
	}
	return false
}

func (p *pace) timeBroadcast(slot agreement.Slot) {
	begun, ok := p.begun[slot]
	if !ok {
		return
	}
	delete(p.begun, slot)
	p.broadcastTimes[slot.Queue] = average(p.broadcastTimes[slot.Queue], p.now.Sub(begun))
	known := slices.DeleteFunc(slices.Clone(p.broadcastTimes), func(d time.Duration) bool { return d == 0 })
	slices.Sort(known)
	p.broadcastTime = known[(len(known)-1)/2]
}

func (r *Replica) timeRounds(finished uint64) {
	if finished > 0 && !r.roundBegun.IsZero() {
		r.roundTime = average(r.roundTime, r.now.Sub(r.roundBegun)/time.Duration(finished))
	}
	if !r.presentFrom(r.loop.Round()) {
		r.roundBegun = time.Time{}
	} else if finished > 0 || r.roundBegun.IsZero() {
		r.roundBegun = r.now
	}
}

// timeRoundTrip follows a shorter time at once, and a longer one so slowly that load does not pass for distance.
func (p *pace) timeRoundTrip(took time.Duration) {
	if took = min(max(took, minEstimate), maxEstimate); p.roundTrip > 0 {
		took = min(took, p.roundTrip+p.roundTrip/4096)
	}
	p.roundTrip = took
}

// wanted is how many batches of each replica would keep all busy while messages are on their way.
func (r *Replica) wanted() int {
	return min(r.config.passes(), int(r.roundTrip/batchWork)/r.config.Replicas)
}

// deep reports whether the network is so slow that the later passes are worth their split votes.
func (r *Replica) deep() bool { return r.wanted() >= minDeep }

func (r *Replica) mostUndelivered() uint64 {
	if r.config.flexible && r.deep() {
		return uint64(r.wanted())
	}
	return uint64(r.config.MaxUndelivered)
}

// roundsPerBroadcast is how many rounds are expected to pass during one broadcast.
func (p *pace) roundsPerBroadcast() uint64 {
	return uint64(p.broadcastTime / max(p.roundTime, minEstimate))
}

// present reports whether the head of a queue is there.
func (r *Replica) present(queue int) bool {
	head := r.loop.Peek(r.loop.Head(queue))
	return head != nil && head.Delivered()
}

// presentFrom reports whether a head is there for a round from the given one on, in this pass over the queues.
func (r *Replica) presentFrom(round uint64) bool {
	for ; round < r.loop.Round()+uint64(r.group); round++ {
		if r.present(r.leader(round)) {
			return true
		}
	}
	return false
}

// batchDue says whether the pending requests should go out now.
func (r *Replica) batchDue() bool {
	if r.pendingSince.IsZero() {
		r.pendingSince = r.now
	}
	if len(r.pending) >= r.config.BatchSize || r.pendingWeight >= maxBatchBytes {
		return true
	}
	// A small batch costs as many signatures as a full one, so it takes only the first places.
	undelivered, n := r.loop.Undelivered(), uint64(r.group)
	if 2*undelivered >= uint64(r.config.MaxUndelivered) {
		return false
	}
	untilOwnRound := (uint64(r.config.Self) + n - r.loop.Round()%n) % n
	if r.config.uses(optimization.AnticipatedBatches) && undelivered == 0 && untilOwnRound <= r.roundsPerBroadcast() {
		return true
	}
	return r.passed(r.pendingSince.Add(r.config.BatchDelay))
}

// Leader predicts which replica would get a request ordered soonest, as a hint for clients. It is the
// first that is alive, has an empty queue, and can finish a broadcast before its round.
func (r *Replica) Leader() int {
	round, n := r.loop.Round(), uint64(r.group)
	first := round
	if !r.roundBegun.IsZero() {
		first += r.roundsPerBroadcast()
	}
	for ahead := range n {
		leader := r.leader(first + ahead)
		alive := leader == r.config.Self || r.reached[leader]+n > round
		if head := r.loop.Peek(r.loop.Head(leader)); alive && (head == nil || head.Value() == nil) {
			return leader
		}
	}
	return r.config.Self
}

// policy is the Replica as its agreement loop sees it.
type policy Replica

func (p *policy) Echo(slot agreement.Slot, value *vcbc.Value) agreement.Audience {
	if value.Proof == nil && slot.Sequence >= p.loop.Head(slot.Queue).Sequence {
		p.begun[slot] = p.now
	}
	return agreement.Sender
}

// Verify spends pairings first where they lead to a FINAL or a vote.
func (p *policy) Verify(slot agreement.Slot) bool {
	if begun, ok := p.begun[slot]; ok && slot.Queue == p.config.Self {
		p.timeRoundTrip(p.now.Sub(begun))
	}
	p.timeBroadcast(slot)
	depth := uint64(1)
	if (*Replica)(p).deep() {
		depth = uint64(p.config.passes())
	}
	return slot.Queue == p.config.Self || slot.Sequence <= p.loop.Head(slot.Queue).Sequence+depth
}

// Reject votes 0 only to get to a head that is there, so an idle cluster sends nothing.
func (p *policy) Reject(round uint64, leader int) bool {
	if round >= p.loop.Round()+uint64(p.group) {
		// In later passes only an idle or dead queue is skipped. Votes on a busy one would split, and take long.
		return (*Replica)(p).deep() && p.loop.Peek(p.loop.Head(leader)) == nil && p.loop.PresentAfter(round)
	}
	if r := (*Replica)(p); !r.presentFrom(round+1) && (!r.deep() || !p.loop.PresentAfter(round)) {
		return false
	}
	begun, inProgress := p.begun[p.loop.Head(leader)]
	return !inProgress || !p.config.uses(optimization.DelayedVotes) || p.passed(begun.Add(2*p.broadcastTime))
}
