package choice

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"slices"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// claims is what the operators have said of their blocks. Operators that have heard the same claims
// rank them alike.
type claims struct {
	size     quorum.Group
	order    []int
	demoted  quorum.Set
	building quorum.Set
	heard    quorum.Set
	claimOf  []Claim // by operator, for those heard
}

func newClaims(group quorum.Group, order []int, demoted quorum.Set) claims {
	return claims{size: group, order: order, demoted: demoted, claimOf: make([]Claim, group)}
}

// drawOrder has the operators come first in turn. It sorts the rest by a hash of the instance and their
// number, so that no one operator inherits the turns of another that is away.
func drawOrder(instance []byte, turn uint64, group quorum.Group) []int {
	order, lots := make([]int, group), make([]Hash, group)
	for i := range order {
		order[i], lots[i] = i, sha256.Sum256(slices.Concat([]byte("choice/1"), []byte{byte(i)}, instance))
	}
	lots[turn%uint64(group)] = Hash{}
	slices.SortFunc(order, func(a, b int) int { return bytes.Compare(lots[a][:], lots[b][:]) })
	return order
}

// add keeps an operator's first block, or until then its first empty claim.
func (c *claims) add(operator int, claim Claim) error {
	switch before := c.claimOf[operator]; {
	case c.heard.Add(operator) || before.empty() && !claim.empty():
		c.claimOf[operator] = claim
	case !claim.empty() && claim != before:
		return errors.New("it claims a second block")
	}
	return nil
}

func (c *claims) claimed(bid Bid) bool { return c.claimOf[bid.Owner] == bid.Claim }

func (c *claims) count(test func(Claim) bool) (count int) {
	for operator := range c.heard.Members() {
		if test(c.claimOf[operator]) {
			count++
		}
	}
	return count
}

func (c *claims) offered() (owners quorum.Set) {
	for operator, claim := range c.claimOf {
		if !claim.empty() {
			owners.Add(operator)
		}
	}
	return owners
}

func (c *claims) best() (value uint64) {
	for owner := range c.offered().Members() {
		value = max(value, c.claimOf[owner].Value)
	}
	return value
}

// ahead counts the operators that are up and whose blocks come before this one's, if all are as good.
func (c *claims) ahead(operator int, up func(int) bool) (count int) {
	turn := slices.Index(c.order, operator)
	for i, other := range c.order {
		before := i < turn
		if c.demoted.Has(other) != c.demoted.Has(operator) {
			before = c.demoted.Has(operator)
		}
		if before && up(other) {
			count++
		}
	}
	return count
}

// A class says what is wrong with a claim. Lower is better, so each flaw outweighs all before it.
type class uint8

const (
	cheap class = 1 << iota
	demoted
	badParent
)

// ranking is the claims' classes at one moment.
type ranking struct {
	*claims
	parents []Hash // the acceptable ones
	mark    uint64
}

func (c *claims) rank() ranking {
	r := ranking{claims: c, parents: c.acceptableParents()}
	var values []uint64
	for _, claim := range c.claimOf {
		if !claim.empty() && slices.Contains(r.parents, claim.Parent) {
			values = append(values, claim.Value)
		}
	}
	// Of the f+1 highest claims one is a correct operator's, so liars cannot lift the mark above it.
	if slices.Sort(values); len(values) >= c.size.OneCorrect() {
		r.mark = values[len(values)-c.size.OneCorrect()]
	}
	return r
}

// acceptableParents are those that f+1 operators build on, or else those that any does. An operator
// whose head is behind f+1 others' has no say, since a block on its head would be orphaned.
func (c *claims) acceptableParents() []Hash {
	var witnesses quorum.Tally[Hash]
	var named, vouched []Hash
	for operator := range c.heard.Members() {
		claim := c.claimOf[operator]
		ahead := c.count(func(other Claim) bool { return other.Height > claim.Height })
		if claim.Parent == (Hash{}) || ahead >= c.size.OneCorrect() {
			continue
		}
		named = append(named, claim.Parent)
		if witnesses.Add(operator, claim.Parent); witnesses.For(claim.Parent).Len() == c.size.OneCorrect() {
			vouched = append(vouched, claim.Parent)
		}
	}
	if len(vouched) > 0 {
		return vouched
	}
	return named
}

// reaches reports whether a value is at least 90 % of a mark.
func reaches(value, mark uint64) bool { return value >= mark-mark/10 }

func (r ranking) classOf(bid Bid) (flaws class) {
	if !reaches(bid.Value, r.mark) {
		flaws |= cheap
	}
	if r.demoted.Has(bid.Owner) {
		flaws |= demoted
	}
	if !slices.Contains(r.parents, bid.Parent) {
		flaws |= badParent
	}
	return flaws
}

// bids returns the blocks on offer, the best first: by class, and then in the instance's order.
func (r ranking) bids() (bids []Bid) {
	for _, operator := range r.order {
		if claim := r.claimOf[operator]; !claim.empty() {
			bids = append(bids, Bid{operator, claim})
		}
	}
	slices.SortStableFunc(bids, func(a, b Bid) int { return cmp.Compare(r.classOf(a), r.classOf(b)) })
	return bids
}

// unbeatable reports whether the best bid stays the best, whatever the outstanding operators claim.
func (r ranking) unbeatable(best Bid, outstanding quorum.Set) bool {
	for _, operator := range r.order[:slices.Index(r.order, best.Owner)] {
		if outstanding.Has(operator) && !r.demoted.Has(operator) {
			return false
		}
	}
	elsewhere := r.count(func(c Claim) bool { return c.Parent != best.Parent || c.Height != best.Height })
	higher := r.count(func(c Claim) bool { return !c.empty() && !reaches(best.Value, c.Value) })
	return r.classOf(best) == 0 && max(elsewhere, higher)+outstanding.Len() < r.size.OneCorrect()
}
