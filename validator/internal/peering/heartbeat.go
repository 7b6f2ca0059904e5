package peering

import (
	"bytes"
	"encoding/json"
	"sync"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/doppelganger"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// Heartbeat is what a node tells the other operators of itself, as JSON. Fields are only ever added.
type Heartbeat struct {
	// Problem is why it cannot do its full part. It names no host or file of this operator's.
	Problem string `json:"problem,omitempty"`
	// Approvals and Endorsed are the digest of the approvals that it knows.
	Approvals    cluster.Hash       `json:"approvals,omitzero"`
	Endorsed     cluster.Hash       `json:"endorsed,omitzero"`
	Doppelganger doppelganger.State `json:"doppelganger,omitzero"`
	// Outcomes is how its latest duties ended, and Sees whether the chain shows it that duties are being done.
	Outcomes status.Outcomes `json:"outcomes,omitzero"`
	Sees     status.State    `json:"sees,omitempty"`
	// Builder is whether it runs with --builder. The first release does not say.
	Builder *bool `json:"builder,omitempty"`
	// Linked are the operators that it has a link to. It and Watermarks are for one that is being restored.
	Linked     []int      `json:"linked,omitzero"`
	Watermarks Watermarks `json:"watermarks,omitzero"`
}

// Watermarks are the highest that an operator has signed for any validator, on the chain with that root.
type Watermarks struct {
	Chain  phase0.Root `json:"chain"`
	Slot   uint64      `json:"slot"`
	Source uint64      `json:"source"`
	Target uint64      `json:"target"`
}

// SetApprovals fills in the digest of the approvals.
func (h *Heartbeat) SetApprovals(d approval.Digest) { h.Approvals, h.Endorsed = d.Legacy, d.Endorsed }

// HeartbeatOf returns a peer's last heartbeat. One that cannot be read counts as a problem.
func HeartbeatOf(peer p2p.PeerStatus) Heartbeat {
	var h Heartbeat
	if len(peer.Status) > 0 && json.Unmarshal(peer.Status, &h) != nil {
		return Heartbeat{Problem: "a status that cannot be read"}
	}
	return h
}

// Gossip is the network as approvals use it.
type Gossip struct {
	Network

	mu sync.Mutex
	// read has each peer's last heartbeat, which is asked for many times before it changes.
	read map[int]readHeartbeat
}

type readHeartbeat struct {
	encoded []byte
	digest  approval.Digest
}

// Linked returns the operators that are linked now.
func (g *Gossip) Linked() (linked []approval.Peer) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.read == nil {
		g.read = map[int]readHeartbeat{}
	}
	for _, peer := range g.Peers() {
		if !peer.Up {
			continue
		}
		if !bytes.Equal(g.read[peer.Operator].encoded, peer.Status) {
			h := HeartbeatOf(peer)
			digest := approval.Digest{Legacy: h.Approvals, Endorsed: h.Endorsed}
			g.read[peer.Operator] = readHeartbeat{peer.Status, digest}
		}
		linked = append(linked, approval.Peer{Operator: peer.Operator, Digest: g.read[peer.Operator].digest})
	}
	return linked
}
