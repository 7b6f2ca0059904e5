package libp2phost

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// MakeKey makes this operator's share of a new consensus key, of which nobody ever holds the whole. All
// operators must call it, and it waits for them until ctx ends. Store the result: see [tbls.ConsensusKey].
//
// A faulty operator can make it fail, perhaps only at some of the others, but those that succeed have
// shares of one key. If it fails anywhere, all call it again.
func (c Cluster) MakeKey(ctx context.Context) (*tbls.ConsensusKey, error) {
	links, err := c.newLinks("key")
	if err != nil {
		return nil, err
	}
	r := &rounds{links: links, heard: map[uint64][][]byte{}, changed: make(chan struct{}, 1)}
	running, stop := context.WithCancel(ctx)
	stopped := links.start(running, r.receive)
	defer func() {
		// The others need the last word, whether it lets them finish or shows them the fault.
		// One that has finished may have hung up without a receipt, so the wait is short.
		lingering, cancel := context.WithTimeout(ctx, maxRetry)
		defer cancel()
		links.flush(lingering)
		stop()
		<-stopped
	}()

	n := len(c.Peers)
	party := dkg.Party{Self: links.self, Operators: n, Threshold: tbls.Quorum(n), Network: r}
	public, secret, err := party.GenerateConsensusKey(ctx)
	if err != nil {
		return nil, fmt.Errorf("making the consensus key: %w", err)
	}
	return tbls.NewConsensusKey(public, links.self, secret)
}

// rounds is a [dkg.Network]. In a round everybody speaks once, and a message's slot is its round.
type rounds struct {
	links   *links
	changed chan struct{}

	mu    sync.Mutex
	round uint64
	heard map[uint64][][]byte // by round and sender
}

func (r *rounds) receive(from int, name oneshot.Name, message []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	// A peer cannot be more than one round ahead, since it needs this operator's word to go on.
	if name.Slot < r.round || name.Slot > r.round+1 || len(message) > 1+dkg.MaxPayload {
		return
	}
	if r.heard[name.Slot] == nil {
		r.heard[name.Slot] = make([][]byte, len(r.links.peers))
	}
	if r.heard[name.Slot][from] == nil {
		r.heard[name.Slot][from] = message[1:]
		signal(r.changed)
	}
}

// gather is one round. A sender may have told others something else.
func (r *rounds) gather(ctx context.Context, payload []byte) ([][]byte, error) {
	// The first byte keeps an empty payload from being taken for a ping.
	name, message := oneshot.Name{Slot: r.round}, append([]byte{0}, payload...)
	for to := range r.links.peers {
		if to != r.links.self {
			r.links.Send(to, name, message, time.Time{})
		}
	}
	r.receive(r.links.self, name, message)
	for {
		payloads, absent := r.finish()
		if absent < 0 {
			return payloads, nil
		}
		select {
		case <-r.changed:
		case <-ctx.Done():
			return nil, fmt.Errorf("peer %d (%s) has not answered: %w", absent, r.links.peers[absent], ctx.Err())
		}
	}
}

// finish ends the round, or returns a peer that is still to speak.
func (r *rounds) finish() (payloads [][]byte, absent int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	payloads = r.heard[r.round]
	if absent = slices.IndexFunc(payloads, func(payload []byte) bool { return payload == nil }); absent < 0 {
		delete(r.heard, r.round)
		r.round++
	}
	return payloads, absent
}

// Broadcast follows a round with one in which all compare what they heard.
func (r *rounds) Broadcast(ctx context.Context, payload []byte) ([][]byte, error) {
	payloads, err := r.gather(ctx, payload)
	if err != nil {
		return nil, err
	}
	transcript := sha256.New()
	for _, payload := range payloads {
		hash := sha256.Sum256(payload)
		transcript.Write(hash[:])
	}
	own := transcript.Sum(nil)
	echoes, err := r.gather(ctx, own)
	if err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(echoes, func(echo []byte) bool { return !bytes.Equal(echo, own) }); i >= 0 {
		return nil, fmt.Errorf("peer %d heard other things than this one did, so some peer has restarted or is lying",
			i)
	}
	return payloads, nil
}
