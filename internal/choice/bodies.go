package choice

import (
	"crypto/sha256"
	"slices"
	"time"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

// maxRepeats is how often a peer that has restarted is sent a body again.
const maxRepeats = 2

// bodies moves blocks. Links are reliable, so each body crosses a link once.
type bodies struct {
	held       map[Hash][]byte
	searches   map[Hash]*search
	peers      []peerBodies
	quietUntil time.Time // before which no large body leaves
}

// A search is for a body that this operator lacks.
type search struct {
	asked quorum.Set
	next  time.Time // when one more peer is asked
}

type peerBodies struct {
	received int
	unasked  bool // it has sent the one body that it may send unasked: its own
	orders   []order
	repeats  int
}

// An order is a body that a peer is to get.
type order struct {
	hash Hash
	sent bool
}

func newBodies(group quorum.Group) bodies {
	return bodies{held: map[Hash][]byte{}, searches: map[Hash]*search{}, peers: make([]peerBodies, group)}
}

// maxBodies is the most that a correct operator can want of one peer: its block, every proposal and
// the decision. It is doubled for a restart.
func (x *Instance) maxBodies() int { return 2 * (x.group.All() + 2) }

func (x *Instance) holds(bid Bid) bool { return x.held[bid.Hash] != nil }

func (x *Instance) receiveBody(from int, body []byte) {
	peer := &x.peers[from]
	if len(body) == 0 || peer.received == x.maxBodies() {
		return
	}
	peer.received++
	hash := sha256.Sum256(body)
	if wanted := x.searches[hash] != nil; wanted || !peer.unasked {
		x.held[hash], peer.unasked = body, peer.unasked || !wanted
	}
}

func (x *Instance) searchFor(hash Hash) *search {
	if x.searches[hash] == nil {
		x.searches[hash] = &search{asked: 1 << x.config.Self}
	}
	return x.searches[hash]
}

// ask sends WANT, once for each peer and body.
func (x *Instance) ask(peer int, hash Hash) {
	if !x.searchFor(hash).asked.Add(peer) {
		return
	}
	m := message{kind: kindWant, claim: Claim{Hash: hash}}
	if x.config.Learner {
		m.kind = kindWantAgain
	}
	x.config.Transport.Send(peer, m.encode())
}

// fetch looks for the decision's body or, before there is one, for those that peers propose.
func (x *Instance) fetch() {
	if x.decided != nil {
		x.seek(*x.decided, ^quorum.Set(0))
	} else if !x.config.Learner {
		for proposer := range x.proposals.Voted().Members() {
			x.seek(x.proposed[proposer], 0)
		}
	}
}

// seek asks for a bid's body, one peer at a time: its owner if it claimed it, then those who proposed
// it, and then the others.
func (x *Instance) seek(bid Bid, others quorum.Set) {
	if x.holds(bid) {
		return
	}
	s := x.searchFor(bid.Hash)
	if s.next.IsZero() && x.claimed(bid) {
		x.ask(bid.Owner, bid.Hash)
		s.next = x.now.Add(askWait)
	}
	for _, holders := range []quorum.Set{x.proposals.For(bid), others} {
		for i := range x.group.All() {
			// Each operator starts after itself, which spreads the load.
			peer := (x.config.Self + i) % x.group.All()
			if !holders.Has(peer) || s.asked.Has(peer) {
				continue
			}
			if x.wakeAt(s.next) {
				return
			}
			if x.ask(peer, bid.Hash); x.up(peer) {
				s.next = x.now.Add(askWait)
			}
		}
	}
}

func (x *Instance) receiveWant(from int, hash Hash, again bool) {
	peer := &x.peers[from]
	i := slices.IndexFunc(peer.orders, func(o order) bool { return o.hash == hash })
	switch {
	case i < 0 && len(peer.orders) < x.maxBodies():
		peer.orders = append(peer.orders, order{hash: hash})
	case i >= 0 && again && peer.orders[i].sent && peer.repeats < maxRepeats:
		peer.orders[i].sent = false
		peer.repeats++
	}
}

// pushToAll has a body sent to each peer that has not had it.
func (x *Instance) pushToAll(hash Hash) {
	for peer := range x.peers {
		if peer != x.config.Self {
			x.receiveWant(peer, hash, false)
		}
	}
}

// sentToAll notes that a body has gone with its claim.
func (x *Instance) sentToAll(hash Hash) {
	for peer := range x.peers {
		x.peers[peer].orders = append(x.peers[peer].orders, order{hash, true})
	}
}

// serve sends the bodies that peers are to get, if this operator stands for them: its own, the one
// that it proposed, and the decision's. So a faulty peer cannot fill its uplink with all the others.
func (x *Instance) serve() {
	if x.wakeAt(x.quietUntil) {
		return
	}
	served := []Hash{x.own().Hash, x.proposed[x.config.Self].Hash}
	if x.decided != nil {
		served = append(served, x.decided.Hash)
	}
	for _, hash := range served {
		var frame []byte
		for peer := range x.peers {
			orders := x.peers[peer].orders
			i := slices.Index(orders, order{hash: hash})
			if i < 0 || x.held[hash] == nil {
				continue
			}
			if frame == nil {
				frame = message{kind: kindBody, body: x.held[hash]}.encode()
			}
			orders[i].sent = true
			x.config.Transport.SendBulk(peer, frame)
		}
	}
}
