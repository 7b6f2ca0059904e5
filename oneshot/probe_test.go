package oneshot

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/alea/aba"
	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

// With six operators, f+1, 2f+1, q, n-f and n are 2, 3, 4, 5 and 6. They lead in the order of their
// numbers, and the one under test is the last.
const probed, probeSize = 5, 6

// probe is one operator whose peers are played by the test.
type probe struct {
	*Instance
	t        testing.TB
	keys     *sim.Keys
	clock    time.Time
	down     quorum.Set
	verdicts map[string]Verdict // of the values that are not Valid
	checked  []string
	sent     []sentMessage
}

type sentMessage struct {
	wire.Message
	to quorum.Set
}

func newProbe(t testing.TB, mode Mode, options Options) *probe {
	t.Helper()
	p := &probe{
		t: t, keys: sim.NewKeys(probed, probeSize), clock: time.Unix(0, 0),
		verdicts: map[string]Verdict{invalid: Invalid},
	}
	operator, err := NewOperator(Config{Cluster: cluster, Self: probed, Operators: probeSize, Mode: mode, Keys: p.keys})
	if err != nil {
		t.Fatal(err)
	}
	options.Transport = p
	options.Check = func(proposer int, value []byte) Verdict {
		p.checked = append(p.checked, fmt.Sprint(proposer, string(value)))
		if verdict, ok := p.verdicts[string(value)]; ok {
			return verdict
		}
		return Valid
	}
	if p.Instance, err = operator.NewInstance(options); err != nil {
		t.Fatal(err)
	}
	slices.Sort(p.leaders)
	return p
}

func agreeing(t testing.TB) *probe { return newProbe(t, Fast, Options{UsuallyAgree: true}) }

func (p *probe) Up(to int) bool { return !p.down.Has(to) }

func (p *probe) Send(to int, frame []byte) {
	messages, _ := wire.Decode(nil, frame)
	for _, m := range messages {
		i := slices.IndexFunc(p.sent, func(s sentMessage) bool { return !s.to.Has(to) && s.String() == m.String() })
		if i < 0 {
			i, p.sent = len(p.sent), append(p.sent, sentMessage{Message: m})
		}
		p.sent[i].to.Add(to)
	}
}

func (p *probe) after(d time.Duration) *probe {
	p.clock = p.clock.Add(d)
	p.Advance(p.clock)
	return p
}

// later lets every timer fire.
func (p *probe) later() *probe {
	for wake := p.Advance(p.clock); !wake.IsZero(); wake = p.Advance(p.clock) {
		p.clock = wake
	}
	return p
}

func (p *probe) propose(value string) *probe {
	if err := p.Propose([]byte(value)); err != nil {
		p.t.Fatal(err)
	}
	return p.after(0)
}

// hear delivers a message from each of the peers, twice.
func (p *probe) hear(m wire.Message, peers ...int) *probe {
	p.t.Helper()
	for _, peer := range slices.Repeat(peers, 2) {
		if m.Kind == wire.Send {
			m.Queue = peer
		}
		if err := p.Receive(peer, wire.Append(nil, m)); err != nil {
			p.t.Fatal(err)
		}
		p.after(0)
	}
	return p
}

func (p *probe) proposals(value string, peers ...int) *probe {
	return p.hear(wire.Message{Kind: wire.Send, Value: []byte(value)}, peers...)
}

func (p *probe) told(kind wire.Kind, value string, peers ...int) *probe {
	return p.hear(wire.Message{Kind: kind, Hash: sha256.Sum256([]byte(value))}, peers...)
}

// broadcasts completes each peer's VCBC of the value.
func (p *probe) broadcasts(value string, peers ...int) *probe {
	for _, peer := range peers {
		final := wire.Message{
			Kind: wire.Final, Queue: peer, Hash: sha256.Sum256([]byte(value)), Signature: p.proof(peer, value),
		}
		p.proposals(value, peer).hear(final, peer)
	}
	return p
}

// ends has the peers finish a round.
func (p *probe) ends(round uint64, bits aba.Bits) *probe {
	return p.hear(wire.Message{Kind: wire.Finish, Number: round, Bits: uint8(bits)}, 1, 2, 3)
}

func (p *probe) broadcastBy(sender int) vcbc.Config {
	return vcbc.Config{Domain: domainOf(cluster, p.options.Instance), Replicas: probeSize, Sender: sender}
}

func (p *probe) proof(sender int, value string) []byte {
	return sim.Proof(p.broadcastBy(sender), []byte(value))
}

func (p *probe) echoes(sender int, value string, peers ...int) *probe {
	for _, peer := range peers {
		b := sim.View(peer, p.broadcastBy(sender), []byte(value))
		p.hear(wire.Message{Kind: wire.Echo, Queue: sender, Hash: b.Value().Hash, Signature: b.Echo()}, peer)
	}
	return p
}

// says checks and forgets the messages of one kind that have been sent. Each is written as its queue or
// round, its value or bit, and >peer unless it went to all.
func (p *probe) says(kind wire.Kind, want string) *probe {
	p.t.Helper()
	var got []string
	p.sent = slices.DeleteFunc(p.sent, func(s sentMessage) bool {
		if s.Kind == kind {
			got = append(got, s.brief())
		}
		return s.Kind == kind
	})
	if strings.Join(got, " ") != want {
		p.t.Fatalf("sent %v %q, want %q", kind, got, want)
	}
	return p
}

func (s sentMessage) brief() string {
	text := string(s.Value)
	for _, value := range []string{"a", "b", "c", invalid} {
		if s.Hash == sha256.Sum256([]byte(value)) {
			text = value
		}
	}
	if s.Kind.IsBroadcast() {
		text = fmt.Sprint(s.Queue, text)
	} else if s.Kind.IsVote() {
		text = fmt.Sprintf("%d=%d", s.Number, s.Bits/2)
	}
	if s.to.Len() < probeSize-1 {
		for peer := range s.to.Members() {
			text += fmt.Sprint(">", peer)
		}
	}
	return text
}

// decides checks the decision, written as its value and path.
func (p *probe) decides(want string) *probe {
	p.t.Helper()
	got := ""
	if d, ok := p.Decision(); ok {
		got = fmt.Sprint(string(d.Value), " ", d.Path)
	}
	if got != want {
		p.t.Fatalf("decided %q, want %q", got, want)
	}
	return p
}
