package choice

import (
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/oneshot"
)

// picking is how far this operator has come in choosing what to propose.
type picking struct {
	quorate time.Time // when n-f claims were in
	reach   int       // how many of the best bids will do; 0 while claims are waited for
	widened time.Time // when reach last grew
	picked  *Bid
}

// pick proposes the best bid whose body is here and good. It waits first for claims, and then for bodies.
// It never abstains: if any correct operator has a block, every other comes to have a pick.
func (x *Instance) pick() {
	for x.picked == nil {
		ranking := x.rank()
		bids := slices.DeleteFunc(ranking.bids(), x.refused)
		if len(bids) > 0 && x.reach == 0 && x.heardEnough(ranking, bids[0]) {
			x.reach, x.widened = 1, x.now
		}
		inReach := bids[:min(x.reach, len(bids))]
		if i := slices.IndexFunc(inReach, x.holds); i >= 0 {
			// If the body turns out bad, the claims are ranked again without it.
			if x.judge(inReach[i]); !x.refused(inReach[i]) {
				x.propose(inReach[i])
			}
			continue
		}
		for _, bid := range inReach {
			x.ask(bid.Owner, bid.Hash)
		}
		wait := bodyWait
		if x.late() {
			wait = askWait
		}
		if x.reach == 0 || x.reach >= len(bids) || x.wakeAt(x.widened.Add(wait)) {
			return
		}
		x.reach, x.widened = x.reach+1, x.now
	}
}

// heardEnough reports whether to stop waiting for claims. Waiting for n-f of them is what keeps a
// made-up block, which is ready at once, from winning by its speed.
func (x *Instance) heardEnough(ranking ranking, best Bid) bool {
	if x.willDo(best) {
		return true
	}
	if x.heard.Len() < x.group.Responsive() {
		return false
	}
	if x.quorate.IsZero() {
		x.quorate = x.now
	}
	var outstanding quorum.Set
	for operator := range x.group.All() {
		if !x.heard.Has(operator) && x.up(operator) {
			outstanding.Add(operator)
		}
	}
	if outstanding == 0 || ranking.unbeatable(best, outstanding) {
		return true
	}
	wait := silentWait
	if outstanding&(x.building|1<<x.config.Self) != 0 {
		wait = buildingWait
	}
	return !x.wakeAt(x.quorate.Add(wait))
}

func (x *Instance) propose(bid Bid) {
	x.picked = &bid
	_ = x.agreement.Propose(bid.encode()) // It is far below the limit on size.
	if bid.Owner == x.config.Self {
		x.pushToAll(bid.Hash)
	}
}

// judge has the host check a bid whose body is held.
func (x *Instance) judge(bid Bid) oneshot.Verdict {
	verdict, judged := x.verdicts[bid]
	if !judged {
		if verdict = oneshot.Valid; x.config.Check != nil {
			verdict = x.config.Check(bid, x.held[bid.Hash])
		}
		x.verdicts[bid] = verdict
	}
	return verdict
}

// refused reports whether a bid's body has been found invalid, or doubtful while there is time.
func (x *Instance) refused(bid Bid) bool {
	verdict, judged := x.verdicts[bid]
	return judged && (verdict == oneshot.Invalid || verdict == oneshot.NotYet && !x.late())
}

// support is the agreement's check. A proposal needs its body, so that a decided block can be had.
// While there is time it must also be as good as the own pick, or a faulty operator could get a
// cheap block decided whenever the others pick differently.
func (x *Instance) support(proposer int, proposal []byte) oneshot.Verdict {
	bid, ok := decodeBid(proposal, x.group)
	if !ok {
		return oneshot.Invalid
	}
	x.proposals.Add(proposer, bid)
	x.proposed[proposer] = bid
	if !x.holds(bid) || x.config.Learner {
		return oneshot.NotYet
	}
	switch verdict := x.judge(bid); {
	case verdict == oneshot.Invalid:
		return oneshot.Invalid
	case x.vouchedFor(bid):
		return oneshot.Valid
	case x.picked == nil:
		return oneshot.NotYet
	case x.willDo(bid) || verdict == oneshot.Valid && (x.asGoodAsPick(bid) || x.twoFaced(bid.Owner)):
		return oneshot.Valid
	}
	return oneshot.NotYet
}

func (x *Instance) asGoodAsPick(bid Bid) bool {
	if bid == *x.picked {
		return true
	}
	ranking := x.rank()
	return x.claimed(bid) && ranking.classOf(bid) <= ranking.classOf(*x.picked)
}

// vouchedFor reports whether a correct operator must have proposed the bid.
func (x *Instance) vouchedFor(bid Bid) bool {
	return x.proposals.For(bid).Len() >= x.group.OneCorrect()
}

// twoFaced reports whether an operator must have made different claims to different peers. None of its
// bids may then have f+1 proposals, so they are supported as they are, and it answers for the winner.
func (x *Instance) twoFaced(owner int) bool {
	differing := 0
	for proposer := range x.proposals.Voted().Members() {
		if bid := x.proposed[proposer]; bid.Owner == owner && !x.claimed(bid) {
			differing++
		}
	}
	return !x.claimOf[owner].empty() && differing >= x.group.OneCorrect()
}
