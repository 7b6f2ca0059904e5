package approval

import (
	"cmp"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"time"
)

// The first byte of a gossip payload says what JSON follows. Kinds that are not known are ignored.
const (
	kindRecords    byte = 1
	kindSignatures byte = 2 // and those after it, one for each purpose
)

func kindOf(purpose Purpose) byte { return kindSignatures + byte(purpose) }

const (
	tick = 250 * time.Millisecond
	// messageBudget is what is packed into one message. A single change may be larger.
	messageBudget = 96 << 10
	// penalty is how long a peer goes unheard after it has sent what no correct one would.
	penalty = time.Minute
	// The pause before a ledger is sent again to peers that still differ, which doubles each time.
	firstPause, longestPause = time.Second, time.Minute
)

// Peer is another operator that has a link.
type Peer struct {
	Operator int
	// Digest is that of its ledger, as its heartbeat tells.
	Digest Digest
}

// Network is the cluster's gossip.
type Network interface {
	Publish(payload []byte) error
	Linked() []Peer
}

func encode[T any](kind byte, message T) []byte {
	text, _ := json.Marshal(message) // Its types cannot fail.
	return append([]byte{kind}, text...)
}

// inbox bounds what peers can cost: each has room for two payloads, of which one is read a tick.
// What is dropped comes again, since both kinds of message are repeated until they have worked.
type inbox struct {
	queues  []chan []byte // by operator
	unheard []time.Time   // until when, by operator
	logger  *slog.Logger
}

func newInbox(operators int, logger *slog.Logger) *inbox {
	in := &inbox{make([]chan []byte, operators), make([]time.Time, operators), logger}
	for i := range in.queues {
		in.queues[i] = make(chan []byte, 2)
	}
	return in
}

func (in *inbox) put(from int, payload []byte) {
	select {
	case in.queues[from] <- payload:
	default:
	}
}

func (in *inbox) hasAny() bool {
	return slices.ContainsFunc(in.queues, func(queue chan []byte) bool { return len(queue) > 0 })
}

// readEach hands on one message of each peer that has any. An error is held against the peer.
func readEach[T any](in *inbox, read func(T) error) {
	for from, queue := range in.queues {
		if len(queue) == 0 {
			continue
		}
		payload := <-queue
		if time.Now().Before(in.unheard[from]) {
			continue
		}
		var message T
		err := json.Unmarshal(payload, &message)
		if err == nil {
			err = read(message)
		}
		if err != nil {
			in.unheard[from] = time.Now().Add(penalty)
			in.logger.Warn("ignoring an operator's approvals for a minute",
				"operator", from, "cause", fmt.Sprintf("%.200s", err))
		}
	}
}

// syncer keeps a store in step with its file and with the other operators' stores.
type syncer struct {
	store *Store
	inbox *inbox
	// declares is set in a node. A command does not speak for the node, which may be of another release.
	declares bool

	upkeepAfter time.Time
	upkeepErr   error

	outbox [][]byte
	// differing is the own digest and those of the peers that differ from it, when last sent.
	differing []Peer
	sent      time.Time
	pause     time.Duration
}

// step returns an error if the file cannot be kept or the key does not sign. The ledger in memory moves on even so.
// Without a key it only passes approvals on.
func (s *syncer) step(network Network, key Key) (err error) {
	now := time.Now()
	if key != nil {
		s.upkeep(key, now) // first, so that a node declares before it hears what may be forged in its name
	}
	readEach(s.inbox, func(r records) error { return s.store.merge(r, now) })
	if s.store.stale() {
		err = s.store.Update(func(*Ledger) error { return nil })
	}
	if len(s.outbox) == 0 && s.due(network.Linked(), now) {
		s.outbox = pack(s.store.records())
	}
	if len(s.outbox) > 0 {
		_ = network.Publish(s.outbox[0]) // It is sent again for as long as digests differ.
		s.outbox = s.outbox[1:]
	}
	return cmp.Or(err, s.upkeepErr)
}

func (s *syncer) upkeep(key Key, now time.Time) {
	declare := s.declares && !s.store.hasDeclared(s.store.member.Self)
	if !declare && !s.store.needsUpkeep(now) {
		s.upkeepErr = nil
		return
	}
	if now.Before(s.upkeepAfter) {
		return
	}
	s.upkeepErr = s.store.Update(func(l *Ledger) error {
		if declare {
			if err := l.declare(key, now); err != nil {
				return err
			}
		}
		return l.upkeep(key, now)
	})
	if s.upkeepErr != nil {
		s.upkeepAfter = time.Now().Add(signerPause)
	}
}

func (s *syncer) due(peers []Peer, now time.Time) bool {
	own := Peer{s.store.member.Self, s.store.Digest()}
	differing := append(slices.DeleteFunc(peers, func(p Peer) bool { return own.Digest.matches(p.Digest) }), own)
	if !slices.Equal(differing, s.differing) {
		s.differing, s.pause = differing, 0
	}
	if len(differing) == 1 || now.Sub(s.sent) < max(s.pause, firstPause) {
		return false
	}
	s.sent, s.pause = now, min(cmp.Or(2*s.pause, firstPause), longestPause)
	return true
}

// pack spreads records over messages that gossip can carry.
func pack(all records) (payloads [][]byte) {
	var batch records
	size := 0
	makeRoom := func(needed int) {
		if size > 0 && size+needed > messageBudget {
			payloads, batch, size = append(payloads, encode(kindRecords, batch)), records{}, 0
		}
		size += needed
	}
	packEach(all.Changes, &batch.Changes, makeRoom)
	packEach(all.LegacyExits, &batch.LegacyExits, makeRoom)
	packEach(all.Consents, &batch.Consents, makeRoom)
	packEach(all.Declarations, &batch.Declarations, makeRoom)
	makeRoom(messageBudget)
	return payloads
}

func packEach[T any](entries []T, batch *[]T, makeRoom func(needed int)) {
	for _, entry := range entries {
		makeRoom(len(encode(kindRecords, entry)))
		*batch = append(*batch, entry)
	}
}
