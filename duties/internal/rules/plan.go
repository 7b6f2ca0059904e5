package rules

import "github.com/alea-dv/dvnode/internal/bft/quorum"

// Announcement is how one operator means to go about a slot's block. The first release's is the zero value.
type Announcement struct {
	// Chooses is set once it knows that every operator has declared that it can.
	Chooses bool
	// LocalOnly is set if it refuses blinded blocks.
	LocalOnly bool
}

// Plan is how the cluster goes about a slot's block. It does what needs n-f operators if so many have
// announced it, or none has announced otherwise. So f operators can neither prevent it nor divide the
// rest over it, and those that hear the same make the same plan whatever each announced itself.
type Plan struct {
	Group                    quorum.Group
	heard, choosing, blinded quorum.Set
}

// Add takes an operator's first announcement.
func (p *Plan) Add(operator int, a Announcement) {
	if !p.heard.Add(operator) {
		return
	}
	if a.Chooses {
		p.choosing.Add(operator)
	}
	if !a.LocalOnly {
		p.blinded.Add(operator)
	}
}

// Chooses reports whether to choose among the blocks. Otherwise they race.
func (p Plan) Chooses() bool {
	return p.choosing == p.heard || p.choosing.Len() >= p.Group.Responsive()
}

// TakesBlinded reports whether to ask for a blinded block. One refusal is enough to do without: that operator's
// partial signature may be needed, and it is better to lose a builder's premium than the block.
func (p Plan) TakesBlinded() bool { return p.blinded == p.heard }

// Settled reports whether there is no point in waiting for the linked operators that have not announced.
func (p Plan) Settled(linked quorum.Set) bool {
	return p.choosing == 0 || p.Chooses() || (p.choosing|linked&^p.heard).Len() < p.Group.Responsive()
}
