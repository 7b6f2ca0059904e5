package peering

import (
	"encoding/json"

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
	// Approvals is the digest of those that it knows.
	Approvals    cluster.Hash       `json:"approvals,omitzero"`
	Doppelganger doppelganger.State `json:"doppelganger,omitzero"`
	// Outcomes is how its latest duties ended, and Sees whether the chain shows it that duties are being done.
	Outcomes status.Outcomes `json:"outcomes,omitzero"`
	Sees     status.State    `json:"sees,omitempty"`
}

// HeartbeatOf returns a peer's last heartbeat. One that cannot be read counts as a problem.
func HeartbeatOf(peer p2p.PeerStatus) Heartbeat {
	var h Heartbeat
	if len(peer.Status) > 0 && json.Unmarshal(peer.Status, &h) != nil {
		return Heartbeat{Problem: "a status that cannot be read"}
	}
	return h
}

// Gossip is the network as approvals use it.
type Gossip struct{ Network }

// Linked returns the operators that are linked now.
func (g Gossip) Linked() (linked []approval.Peer) {
	for _, peer := range g.Peers() {
		if peer.Up {
			linked = append(linked, approval.Peer{Operator: peer.Operator, Digest: HeartbeatOf(peer).Approvals})
		}
	}
	return linked
}
