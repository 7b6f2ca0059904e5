package quorum

// Combiner makes a threshold signature from shares, and names the shares that are wrong.
type Combiner interface {
	Combine(message []byte, shares map[int][]byte) (signature []byte, bad []int)
}

// Shares gathers signature shares on one message. Each replica has one try, and Combine works only
// when a new share may complete the quorum, so no peer can make it repeat its pairings.
// The zero Shares is empty.
type Shares struct {
	heard  Set
	shares map[int][]byte
	fresh  bool
}

// Add keeps a replica's first share, unchecked.
func (s *Shares) Add(replica int, share []byte) {
	if !s.heard.Add(replica) {
		return
	}
	if s.shares == nil {
		s.shares = make(map[int][]byte)
	}
	s.shares[replica], s.fresh = share, true
}

// Ready reports whether Combine is worth calling.
func (s *Shares) Ready(g Group) bool { return s.fresh && len(s.shares) >= g.Quorum() }

// Combine returns the signature, or nil if too few shares were good.
func (s *Shares) Combine(keys Combiner, message []byte) []byte {
	s.fresh = false
	signature, bad := keys.Combine(message, s.shares)
	for _, replica := range bad {
		delete(s.shares, replica)
	}
	return signature
}
