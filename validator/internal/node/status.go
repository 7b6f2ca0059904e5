package node

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/version"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/peering"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const watchInterval = 500 * time.Millisecond

func (n *Node) beat(h peering.Heartbeat) {
	h.SetApprovals(n.approvals.Digest())
	h.Doppelganger = n.doppelganger.State()
	h.Builder = &n.config.Builder
	encoded, _ := json.Marshal(h) // Plain fields cannot fail.
	n.heartbeat.Store(&encoded)
}

// watch keeps the log and the heartbeat up to date.
func (n *Node) watch(ctx context.Context) {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	for {
		s := n.status()
		for _, duty := range n.journal.Update(s) {
			n.count(duty)
		}
		beat := peering.Heartbeat{Problem: publicProblem(s), Outcomes: n.journal.Outcomes()}
		if s.SeesChain {
			beat.Sees = s.State
		}
		n.witness(&beat, s)
		n.beat(beat)
		n.journal.WriteFaults(s)
		if s.Chain != nil {
			n.journal.WriteDuties(s.Time, phase0.Slot(s.Chain.Slot))
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func publicProblem(s *status.Status) string {
	switch {
	case s.Warns(status.KeySigner):
		return status.ProblemSigner
	case !slices.ContainsFunc(s.Beacons, status.Beacon.Usable):
		states := map[string]string{"el_offline": "without its execution client", "wrong_chain": "on another chain"}
		return status.ProblemBeacon + cmp.Or(states[s.Beacons[0].State], s.Beacons[0].State)
	case s.Warns(status.KeyAbsent):
		return "it gave no partial signature for the latest attestations"
	}
	return s.Operators[s.Self].Problem
}

// status gathers what the node's parts know.
func (n *Node) status() *status.Status {
	engine := n.engine.Status()
	s := NewStatus(n.keys.Member, n.network.Peers(), n.network.Relays())
	s.Started, s.Graffiti = n.started, status.Clean(n.config.Graffiti, status.MaxLabel)
	s.Operators[s.Self].Problem = status.Sentence(engine.Problem)
	if err := n.keys.Signer.Health(); err != nil {
		s.Operators[s.Self].Problem = status.Sentence(err)
		s.Warnings = append(s.Warnings, status.Finding{
			Level: status.Fail, Key: status.KeySigner, Text: status.Sentence(err),
			Remedy: "Run dvnode doctor, which checks the disk and the remote signer. Signing resumes by itself.",
		})
	}
	s.ProposalsKnown = engine.Scheduled
	s.Validators.Known = engine.Scheduled || engine.Chain != nil && engine.Validators["unknown"] < s.Validators.Total
	if s.Validators.Known {
		maps.Copy(s.Validators.ByStatus, engine.Validators)
	}
	s.Validators.BalanceGwei = uint64(engine.Balance)
	for _, beacon := range engine.Beacons {
		s.Beacons = append(s.Beacons, beaconStatus(beacon))
	}
	if chain := engine.Chain; chain != nil {
		s.Chain = &status.Chain{
			Genesis: chain.Genesis, Fork: engine.Fork, Slot: uint64(engine.Slot),
			SlotSeconds: chain.SlotDuration.Seconds(), SlotsPerEpoch: chain.SlotsPerEpoch,
		}
		for _, p := range engine.Proposals {
			s.Proposals = append(s.Proposals, status.Proposal{
				Slot: uint64(p.Slot), ValidatorIndex: uint64(p.Index), Time: s.Chain.Start(uint64(p.Slot)),
			})
		}
	}
	if engine.Warning != "" {
		s.Warnings = append(s.Warnings, status.Finding{
			Level: status.Warn, Key: "fork", Text: status.Clean(engine.Warning, status.MaxSentence),
			Remedy: "Upgrade dvnode before the fork, one operator at a time.",
		})
	}
	if finding, holding := n.doppelganger.Finding(); holding {
		s.Warnings, s.WatchEnds = append(s.Warnings, finding), n.doppelganger.Ends()
		s.Operators[s.Self].Watching = finding.Key == status.KeyWatch
	}
	n.showClient(s, engine)
	n.showRecovery(s)
	n.showApprovals(s)
	n.showBlocks(s, engine.Demotions)
	n.countRefusals(s)
	n.journal.Fill(s, engine.Gaps)
	s.Diagnose()
	return s
}

func (n *Node) countRefusals(s *status.Status) {
	s.Strangers = n.network.Strangers()
	for i, operator := range s.Operators {
		if i != s.Self {
			operator.Refused["bad_payload"] = n.badPayloads[i].Load()
			operator.Refused["protocol_violation"] = n.violations[i].Load()
		}
	}
}

// NewStatus returns what the cluster file and the network tell.
func NewStatus(m *datadir.Member, peers []p2p.PeerStatus, relays []p2p.RelayStatus) *status.Status {
	c := m.Cluster
	s := &status.Status{
		Header: status.Header(), Time: time.Now(), Self: m.Self,
		Cluster: status.Cluster{
			Hash: c.Hash.Short(), Network: c.Network.String(), Mode: c.Mode.String(), Auth: c.Auth.String(),
			Needed: quorum.Group(len(c.Operators)).Responsive(),
		},
		Validators: status.Validators{Total: len(c.Validators), ByStatus: map[string]int{}},
		Proposals:  []status.Proposal{},
	}
	if coin := c.Network.Coin(); coin != (cluster.Network{}).Coin() {
		s.Validators.Coin, s.Validators.CoinGwei = coin.Name, coin.Gwei
	}
	for i, operator := range c.Operators {
		s.Operators = append(s.Operators, status.Operator{Number: i, Name: operator.Name, Refused: map[string]uint64{}})
	}
	self := &s.Operators[m.Self]
	self.Linked, self.Version, self.ClockOffsetSeconds = true, version.String(), new(0.0)
	for _, peer := range peers {
		o := &s.Operators[peer.Operator]
		o.Linked, o.OtherCluster = peer.Up, peer.OtherCluster
		o.LinkError = status.Clean(peer.Problem, status.MaxSentence)
		o.Version = status.Clean(peer.Version, status.MaxLabel)
		maps.Copy(o.Refused, peer.Refused)
		o.Dropped = peer.Dropped
		if peer.Up {
			said := peering.HeartbeatOf(peer)
			o.Route, o.Problem = peer.Route, status.Clean(said.Problem, status.MaxSentence)
			o.Watching = strings.HasPrefix(o.Problem, status.ProblemWatching)
			o.Outcomes, o.Sees = said.Outcomes, said.Sees
			o.Builder, o.Outdated = said.Builder, said.Builder == nil && len(peer.Status) > 0
		}
		if peer.Up && peer.RoundTrip > 0 {
			o.RoundTripSeconds, o.ClockOffsetSeconds = peer.RoundTrip.Seconds(), new(peer.ClockOffset.Seconds())
		}
	}
	for _, relay := range relays {
		if !relay.Up {
			s.Warnings = append(s.Warnings, status.Finding{
				Level: status.Warn, Key: "relay/" + relay.Relay.String(),
				Text: fmt.Sprintf("relay %s cannot be used: %s", relay.Relay,
					status.Clean(relay.Problem, status.MaxSentence)),
				Remedy: "Check that dvnode relay runs there with this cluster's file, " +
					"and that --relay is as it prints it.",
			})
		}
	}
	return s
}

func beaconStatus(b duties.BeaconStatus) status.Beacon {
	return status.Beacon{
		Name: status.Clean(b.Name, status.MaxSentence), State: b.State, Problem: status.Sentence(b.Problem),
		Version: status.Clean(b.Version, status.MaxLabel), HeadSlot: uint64(b.HeadSlot),
		LatencySeconds: b.Latency.Seconds(),
		LastResort:     b.Usable && b.State != "ok",
	}
}
