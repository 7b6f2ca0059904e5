package validator

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"golang.org/x/term"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/version"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/doppelganger"
	"github.com/alea-dv/dvnode/validator/internal/monitor"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const watchInterval = 500 * time.Millisecond

// heartbeat is what a node tells the other operators of itself, as JSON. Fields are only ever added.
type heartbeat struct {
	// Problem is why it cannot do its full part. It names no host or file of this operator's.
	Problem string `json:"problem,omitempty"`
	// Approvals is the digest of those that it knows.
	Approvals    cluster.Hash       `json:"approvals,omitzero"`
	Doppelganger doppelganger.State `json:"doppelganger,omitzero"`
}

func (n *Node) beat(h heartbeat) {
	h.Approvals, h.Doppelganger = n.approvals.Digest(), n.doppelganger.State()
	encoded, _ := json.Marshal(h) // Plain fields cannot fail.
	n.heartbeat.Store(&encoded)
}

// heartbeatOf counts one that cannot be read as trouble.
func heartbeatOf(peer p2p.PeerStatus) heartbeat {
	var h heartbeat
	if len(peer.Status) > 0 && json.Unmarshal(peer.Status, &h) != nil {
		return heartbeat{Problem: "a status that cannot be read"}
	}
	return h
}

// watch keeps the log and the heartbeat up to date.
func (n *Node) watch(ctx context.Context) {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	for {
		s := n.status()
		n.beat(heartbeat{Problem: publicProblem(s)})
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
		return "it cannot sign, for want of its slashing database or remote signer"
	case !slices.ContainsFunc(s.Beacons, status.Beacon.Usable):
		states := map[string]string{"el_offline": "without its execution client", "wrong_chain": "on another chain"}
		return "its beacon node is " + cmp.Or(states[s.Beacons[0].State], s.Beacons[0].State)
	}
	return s.Operators[s.Self].Problem
}

// status gathers what the node's parts know.
func (n *Node) status() *status.Status {
	engine := n.engine.Status()
	s := newStatus(n.keys.Member, n.network.Peers(), n.network.Relays())
	s.Started, s.Graffiti = n.started, status.Clean(n.config.Graffiti, status.MaxLabel)
	s.Operators[s.Self].Problem = status.Sentence(engine.Problem)
	if err := n.keys.Signer.Health(); err != nil {
		s.Operators[s.Self].Problem = status.Sentence(err)
		s.Warnings = append(s.Warnings, status.Finding{
			Level: status.Fail, Key: status.KeySigner, Text: status.Sentence(err),
			Remedy: "Run dvnode doctor, which checks the disk and the remote signer. Signing resumes by itself.",
		})
	}
	maps.Copy(s.Validators.ByStatus, engine.Validators)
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
				Slot: uint64(p.Slot), ValidatorIndex: uint64(p.Index), Time: chain.Genesis.Add(time.Duration(p.Slot) * chain.SlotDuration),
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
		s.Warnings = append(s.Warnings, finding)
	}
	n.showApprovals(s)
	n.countRefusals(s)
	n.journal.Fill(s)
	s.Diagnose()
	return s
}

func (n *Node) countRefusals(s *status.Status) {
	s.Strangers = n.network.Strangers()
	for i, operator := range s.Operators {
		if i != s.Self {
			operator.Refused["bad_payload"] = n.badPayloads[i].Load()
		}
	}
}

// newStatus returns what the cluster file and the network tell.
func newStatus(m *datadir.Member, peers []p2p.PeerStatus, relays []p2p.RelayStatus) *status.Status {
	c := m.Cluster
	s := &status.Status{
		Header: status.Header(), Time: time.Now(), Self: m.Self,
		Cluster: status.Cluster{
			Hash: c.Hash.Short(), Network: c.Network.String(), Mode: c.Mode.String(), Auth: c.Auth.String(),
			Needed: quorum.Group(len(c.Operators)).Responsive(),
		},
		Validators: status.Validators{Total: len(c.Validators), ByStatus: map[string]int{}}, Proposals: []status.Proposal{},
	}
	for i, operator := range c.Operators {
		s.Operators = append(s.Operators, status.Operator{Number: i, Name: operator.Name, Refused: map[string]uint64{}})
	}
	self := &s.Operators[m.Self]
	self.Linked, self.Version, self.ClockOffsetSeconds = true, version.String(), new(0.0)
	for _, peer := range peers {
		o := &s.Operators[peer.Operator]
		o.Linked, o.OtherCluster, o.LinkError = peer.Up, peer.OtherCluster, status.Clean(peer.Problem, status.MaxSentence)
		o.Version = status.Clean(peer.Version, status.MaxLabel)
		maps.Copy(o.Refused, peer.Refused)
		o.Dropped = peer.Dropped
		if peer.Up {
			o.Route, o.Problem = peer.Route, status.Clean(heartbeatOf(peer).Problem, status.MaxSentence)
		}
		if peer.Up && peer.RoundTrip > 0 {
			o.RoundTripSeconds, o.ClockOffsetSeconds = peer.RoundTrip.Seconds(), new(peer.ClockOffset.Seconds())
		}
	}
	for _, relay := range relays {
		if !relay.Up {
			s.Warnings = append(s.Warnings, status.Finding{
				Level: status.Warn, Key: "relay/" + relay.Relay.String(),
				Text:   fmt.Sprintf("relay %s cannot be used: %s", relay.Relay, status.Clean(relay.Problem, status.MaxSentence)),
				Remedy: "Check that dvnode relay runs there with this cluster's file, and that --relay is as it prints it.",
			})
		}
	}
	return s
}

func beaconStatus(b duties.BeaconStatus) status.Beacon {
	return status.Beacon{
		Name: status.Clean(b.Name, status.MaxSentence), State: b.State, Problem: status.Sentence(b.Problem),
		Version: status.Clean(b.Version, status.MaxLabel), HeadSlot: uint64(b.HeadSlot), LatencySeconds: b.Latency.Seconds(),
	}
}

// WriteStatus shows what the status page shows, for the node that runs from a data directory.
func WriteStatus(ctx context.Context, out io.Writer, dataDir string, asJSON bool) error {
	s, err := monitor.Fetch(ctx, dataDir)
	if errors.Is(err, monitor.ErrNotRunning) {
		if _, err := datadir.ReadIdentity(dataDir); err != nil {
			return err
		}
		return fmt.Errorf("%w from %s; start it with 'dvnode run', or check the set-up with 'dvnode doctor'", err, dataDir)
	} else if err != nil {
		return err
	}
	if !asJSON {
		return s.WriteText(out, wantsColor(out))
	}
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(s)
}

func wantsColor(out io.Writer) bool {
	file, ok := out.(*os.File)
	return ok && term.IsTerminal(int(file.Fd())) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
}
