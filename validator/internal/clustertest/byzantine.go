package clustertest

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/alea-dv/dvnode/duties"
	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/validator/internal/peering"
)

// FloodReach is for how many slots an operator stays Byzantine by what its flood has sent ahead of time.
const FloodReach = 8

// Betrayal is what a Byzantine operator does.
type Betrayal struct {
	// Beacons are URLs. Beside each runs a twin of the operator, which knows nothing of what the others have
	// said and signed. A peer hears one twin or all, and that changes with each duty.
	Beacons []string
	// Forge makes its partial signatures wrong.
	Forge bool
	// Flood sends each peer, in each slot, 1,000 replayed or damaged messages and 5 MiB.
	Flood bool
}

// Betray puts a Byzantine program, with the operator's keys, in the place of its stopped node.
func (o *Operator) Betray(b Betrayal) (end func()) {
	c := o.cluster
	c.Helper()
	if b.Beacons == nil {
		b.Beacons = o.Config.Beacons[:1]
	}
	m := &mouth{twins: len(b.Beacons), random: rand.New(rand.NewPCG(c.Setup.Seed, c.Slot()))}
	var twins []*Operator
	for i, beacon := range b.Beacons {
		twin := o.twin(beacon)
		if b.Forge {
			twin.WrapSigner = func(s duties.Signer) duties.Signer { return forger{s} }
		}
		p := twin.newProcess()
		p.ctx = peering.With(p.ctx, voice{p, m, i})
		c.Check(twin.start(p))
		twins = append(twins, twin)
	}
	if b.Flood {
		go m.flood(twins[0].running.ctx, c)
	}
	o.note("betrayed")
	return func() {
		for _, twin := range twins {
			twin.finish()
			c.Check(os.RemoveAll(twin.Config.DataDir))
		}
		c.all = slices.DeleteFunc(c.all, func(other *Operator) bool { return slices.Contains(twins, other) })
	}
}

// twin returns a copy of the operator that has no slashing history.
func (o *Operator) twin(beacon string) *Operator {
	c := o.cluster
	twin := c.newOperator(0, o.identity)
	dir, monitor := twin.Config.DataDir, twin.Config.Monitor
	twin.Config = o.Config
	twin.Config.DataDir, twin.Config.Monitor, twin.Config.Beacons = dir, monitor, []string{beacon}
	twin.Config.Logger, twin.Config.Observer = nil, nil
	database := filepath.Join(dir, "slashing.db")
	c.Check(os.CopyFS(dir, os.DirFS(o.Config.DataDir)))
	c.Check(os.Remove(database))
	c.Check(slashing.Create(database, phase0.Root{}))
	return twin
}

// forger gives wrong partial signatures: mostly good ones on something else, which only a pairing tells from
// right ones, and sometimes bytes that are no point at all.
type forger struct{ duties.Signer }

func (f forger) Sign(ctx context.Context, requests []signer.Request) []signer.Result {
	const randaoDomain = 2 // It needs no slashing protection.
	if len(requests) == 0 {
		return nil
	}
	other := &signer.Message{ObjectRoot: requests[0].Message.SigningRoot()}
	other.Domain[0] = randaoDomain
	requests = slices.Clone(requests)
	for i := range requests {
		requests[i].Message = other
	}
	results := f.Signer.Sign(ctx, requests)
	if other.ObjectRoot[0]%4 == 0 {
		results[0].Share[signer.ShareSize-1]++
	}
	return results
}

// mouth is the one identity through which all twins speak and hear.
type mouth struct {
	twins    int
	endpoint *endpoint

	mu        sync.Mutex
	receivers []func(from int, payload []byte)
	overheard [][]byte
	random    *rand.Rand
}

func (m *mouth) receive(from int, payload []byte) {
	m.overhear(payload)
	m.mu.Lock()
	receivers := m.receivers
	m.mu.Unlock()
	for _, receive := range receivers {
		receive(from, slices.Clone(payload))
	}
}

func (m *mouth) overhear(payload []byte) {
	const kept = 64
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(payload) > 0 && len(payload) < 1<<16 {
		m.overheard = append(m.overheard[max(0, len(m.overheard)-kept):], payload)
	}
}

// voice is one twin's transport.
type voice struct {
	*process
	mouth *mouth
	twin  int
}

func (v voice) Join(config p2p.Config) (peering.Network, error) {
	m := v.mouth
	m.mu.Lock()
	m.receivers = append(m.receivers, config.Receive)
	m.mu.Unlock()
	if v.twin == 0 {
		config.Receive = m.receive
		if _, err := v.process.Join(config); err != nil {
			return nil, err
		}
		m.endpoint = v.endpoints[0]
	}
	return twinNetwork{m.endpoint, m, v.twin}, nil
}

type twinNetwork struct {
	*endpoint
	mouth *mouth
	twin  int
}

func (n twinNetwork) Send(to int, payload []byte, expires time.Time) {
	n.say(n.endpoint.Send, to, payload, expires)
}

func (n twinNetwork) SendUrgent(to int, payload []byte, expires time.Time) {
	n.say(n.endpoint.SendUrgent, to, payload, expires)
}

func (n twinNetwork) SendBulk(to int, payload []byte, expires time.Time) {
	n.say(n.endpoint.SendBulk, to, payload, expires)
}

func (n twinNetwork) say(send func(int, []byte, time.Time), to int, payload []byte, expires time.Time) {
	n.mouth.overhear(payload)
	heard := int(sha256.Sum256(fmt.Append(nil, to, expires.UnixMilli()))[0]) % (n.mouth.twins + 1)
	if heard == n.twin || heard == n.mouth.twins {
		send(to, payload, expires)
	}
}

func (m *mouth) flood(ctx context.Context, c *Cluster) {
	const rounds, perRound, bulk = 20, 50, 256 << 10
	for ; ctx.Err() == nil; time.Sleep(SlotTime / rounds) {
		payloads := [][]byte{m.corrupted(c.Slot(), bulk)}
		for range perRound {
			payloads = append(payloads, m.corrupted(c.Slot(), 0))
		}
		for _, p := range m.endpoint.peers {
			for _, payload := range payloads {
				m.endpoint.Send(p.operator, payload, time.Now().Add(SlotTime))
			}
		}
		_ = m.endpoint.Publish(m.corrupted(c.Slot(), 0)) // It is small enough.
	}
}

// corrupted returns a real message: replayed, damaged, or moved to a slot to come. The last value of a
// protobuf field wins, so appending one replaces it.
func (m *mouth) corrupted(now uint64, padding int) []byte {
	const slotField, consensusField, slotsAhead = 1, 3, 5
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.overheard) == 0 {
		return []byte{byte(m.random.Uint32())}
	}
	payload := slices.Clone(m.overheard[m.random.IntN(len(m.overheard))])
	slot, _ := protowire.ConsumeVarint(payload[1:])
	switch m.random.IntN(3) {
	case 0:
		payload[m.random.IntN(len(payload))] = byte(m.random.Uint32())
	case 1:
		slot += m.random.Uint64N(slotsAhead)
	}
	// A vote for a slot beyond FloodReach would make this operator faulty during a later fault of another.
	payload = protowire.AppendTag(payload, slotField, protowire.VarintType)
	payload = protowire.AppendVarint(payload, min(slot, now+slotsAhead))
	if padding > 0 {
		payload = protowire.AppendTag(payload, consensusField, protowire.BytesType)
		payload = protowire.AppendBytes(payload, make([]byte, padding))
	}
	return payload
}
