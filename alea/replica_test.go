package alea

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/alea/aba"
	"github.com/alea-dv/dvnode/alea/vcbc"
	"github.com/alea-dv/dvnode/internal/bft/optimization"
	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

// lone is replica 0 of 4, whose peers the test plays.
type lone struct {
	*Replica
	sent []wire.Message // to replica 1
}

func newLone(config Config) *lone {
	l := new(lone)
	config.Replicas, config.Keys = 4, sim.NewKeys(0, 4)
	config.Send = func(to int, frame []byte) {
		if to == 1 {
			l.sent = must(wire.Decode(l.sent, frame))
		}
	}
	l.Replica = must(NewReplica(config))
	return l
}

func (l *lone) hear(from int, m wire.Message) error {
	defer l.Advance(time.Unix(1, 0))
	return l.Receive(from, wire.Append(nil, m))
}

func (l *lone) count(kind wire.Kind) int {
	return len(slices.DeleteFunc(slices.Clone(l.sent), func(m wire.Message) bool { return m.Kind != kind }))
}

func (l *lone) decide(round uint64, bit aba.Bits) {
	for peer := 1; peer < 4; peer++ {
		must(0, l.hear(peer, wire.Message{Kind: wire.Finish, Number: round, Bits: uint8(bit)}))
	}
}

// filler returns a batch with its proof.
func (l *lone) filler(queue int, sequence uint64, batch []byte) wire.Message {
	proof := sim.Proof(vcbc.Config{Domain: l.config.domain(), Replicas: 4, Sender: queue, Sequence: sequence}, batch)
	return wire.Message{Kind: wire.Filler, Queue: queue, Number: sequence, Value: batch, Signature: proof}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got %v, want an error with %q", err, part)
	}
}

func TestABadConfigIsExplained(t *testing.T) {
	for part, spoil := range map[string]func(*Config){
		"from 4 to 64":    func(c *Config) { c.Replicas = 3 },
		"no member 4":     func(c *Config) { c.Self = 4 },
		"Keys and Send":   func(c *Config) { c.Send = nil },
		"need a Check":    func(c *Config) { c.Clients = 5 },
		"Clients must":    func(c *Config) { c.Clients, c.Check = maxClients+1, isGenuine },
		"BatchSize must":  func(c *Config) { c.BatchSize = -1 },
		"BatchDelay must": func(c *Config) { c.BatchDelay = -1 },
		"KeptRounds must": func(c *Config) { c.KeptRounds = 7 },
	} {
		config := Config{Replicas: 4, Keys: sim.NewKeys(0, 4), Send: func(int, []byte) {}}
		spoil(&config)
		_, err := Start(t.Context(), config)
		wantError(t, err, part)
	}
}

func TestSubmitRefusesWhatPeersWould(t *testing.T) {
	l := newLone(Config{})
	wantError(t, l.Submit(Request{Client: 1}), "may not submit")
	wantError(t, l.Submit(Request{Client: -1}), "no client -1")
	wantError(t, newLone(Config{Clients: 2, Check: isGenuine}).Submit(genuine(2, 0, 0)), "no client 2")
	wantError(t, l.Submit(Request{Data: make([]byte, MaxData+1)}), "past the limit")
	if err := l.Submit(Request{Sequence: ClientWindow}); !errors.Is(err, ErrBusy) {
		t.Errorf("a request past the window: %v", err)
	}
	if err := l.Submit(Request{Sequence: ClientWindow - 1}); err != nil {
		t.Errorf("the last request of the window: %v", err)
	}
}

func TestSubmitIsBusyOnceTheQueueIsFull(t *testing.T) {
	for _, test := range []struct{ size, taken int }{{1, (4 + 2) * 10}, {MaxData, 4 + 2}} {
		l, taken := newLone(Config{BatchSize: 10, without: optimization.AnticipatedBatches}), 0
		for ; taken < 100 && l.Submit(Request{Sequence: uint64(taken), Data: make([]byte, test.size)}) == nil; taken++ {
			l.Advance(time.Unix(1, 0))
		}
		if taken != test.taken || l.count(wire.Send) != 4 {
			t.Errorf("of %d bytes, %d requests were taken and %d batches sent; want %d and 4",
				test.size, taken, l.count(wire.Send), test.taken)
		}
		for _, m := range l.sent {
			if size := len(wire.Append(nil, m)); size > MaxMessage {
				t.Errorf("a message has %d bytes", size)
			}
		}
	}
}

func TestOnlyAGoodBatchIsEchoed(t *testing.T) {
	half := Request{Client: 1, Data: make([]byte, MaxData/2+100)}
	for name, batch := range map[string][]byte{
		"another's request": batchOf(Request{Client: 1}, Request{Client: 2}),
		"cut short":         batchOf(Request{Client: 1, Data: []byte("data")})[:5],
		"too many bytes":    batchOf(half, half),
		"too many requests": bytes.Repeat(batchOf(Request{Client: 1}), 3),
	} {
		l := newLone(Config{BatchSize: 2})
		if err := l.hear(1, wire.Message{Kind: wire.Send, Queue: 1, Value: batch}); err == nil || len(l.sent) > 0 {
			t.Errorf("%s: got %v, and sent %v", name, err, l.sent)
		}
	}
	l := newLone(Config{BatchSize: 2})
	if err := l.hear(1, wire.Message{Kind: wire.Send, Queue: 1,
		Value: batchOf(half, Request{Client: 1})}); err != nil || l.count(wire.Echo) != 1 {
		t.Errorf("a good batch: got %v, and sent %v", err, l.sent)
	}
	wantError(t, l.hear(1, wire.Message{Kind: wire.Filler, Value: make([]byte, MaxMessage)}), "past the limit")
	wantError(t, l.hear(4, wire.Message{Kind: wire.Passed}), "not the number")
}

// Config.Check verifies signatures, so it is the dearest thing that a peer can set off.
func TestAPeerHasEachSlotCheckedOnceAndOnlyWithinReach(t *testing.T) {
	good, forged := genuine(1, 0, 0), Request{1, 1, []byte("forged")}
	for name, test := range map[string]struct {
		wire.Message
		checks int
	}{
		"a good batch":           {wire.Message{Queue: 1, Value: batchOf(good, good)}, 2},
		"a damaged batch":        {wire.Message{Queue: 1, Value: batchOf(good, forged)}, 2},
		"a batch that is long":   {wire.Message{Queue: 1, Value: bytes.Repeat(batchOf(good), 1000)}, 3},
		"a slot out of reach":    {wire.Message{Queue: 1, Number: 1000, Value: batchOf(good)}, 0},
		"another sender's queue": {wire.Message{Queue: 2, Value: batchOf(good)}, 0},
	} {
		checks := 0
		l := newLone(Config{
			BatchSize: 3, Check: func(replica int, r Request) bool { checks++; return isGenuine(replica, r) },
		})
		test.Kind = wire.Send
		for range 10 {
			_ = l.hear(1, test.Message)
		}
		if checks != test.checks {
			t.Errorf("%s, sent ten times, cost %d checks; want %d", name, checks, test.checks)
		}
	}
}

func TestAnIdleReplicaSendsNothingWhateverOnePeerVotes(t *testing.T) {
	l := newLone(Config{})
	must(0, l.hear(1, wire.Message{Kind: wire.Input, Bits: uint8(aba.Zero)}))
	if wake := l.Advance(time.Unix(1000, 0)); len(l.sent) > 0 || !wake.IsZero() {
		t.Errorf("it sent %v, and asks to be woken at %v", l.sent, wake)
	}
}

// Replicas of different releases must sign, read and deliver alike, and take each other's checkpoints.
func TestFormatsAreFixed(t *testing.T) {
	l := newLone(Config{Cluster: []byte("c")})
	l.deliver(3)
	for name, test := range map[string]struct {
		got  []byte
		want string
	}{
		"domain": {l.config.domain(), "bbc6124695c30f81d96ac4be5695bc91350975fff0030bc3a9e4578942984988"},
		"batch":  {batchOf(Request{1, 300, []byte("ab")}, Request{}), "01ac02026162" + "000000"},
		"checkpoint": {
			l.Checkpoint(), "01" + "03" + "01010100" + "01000107" +
				"f8667635049b1639bf48397e2dada3b117e3e5d3de9da57a479561cf8bad2d22",
		},
	} {
		if got := hex.EncodeToString(test.got); got != test.want {
			t.Errorf("the %s has changed to %s", name, got)
		}
	}
	if ClientWindow != 65536 {
		t.Error("the window has changed, and with it which requests are delivered")
	}
}

func TestOnePeerCannotClaimThatAReplicaIsBehind(t *testing.T) {
	l := newLone(Config{KeptRounds: 8})
	for _, step := range []struct {
		peer   int
		round  uint64
		behind bool
	}{{1, 1000, false}, {2, 7, false}, {2, 8, true}} {
		must(0, l.hear(step.peer, wire.Message{Kind: wire.Passed, Number: step.round}))
		if l.Behind() != step.behind {
			t.Errorf("after %+v, Behind is %v", step, l.Behind())
		}
	}
}

func TestAHeadThatIsRefusedTwiceIsOfferedOnce(t *testing.T) {
	l := newLone(Config{})
	must(0, l.hear(3, l.filler(3, 0, batchOf(Request{Client: 3}))))
	for round := range uint64(12) {
		if l.decide(round, aba.Zero); l.count(wire.Filler) != int(round+1)/8 {
			t.Fatalf("%d offers after round %d", l.count(wire.Filler), round)
		}
	}
	// The peer may have been too far behind to keep the offer.
	if must(0, l.hear(1, wire.Message{Kind: wire.FillGap, Queue: 3})); l.count(wire.Filler) != 2 {
		t.Error("FILL-GAP is not answered after an offer")
	}
}

// checkpointAfter returns the checkpoint of a replica that has delivered a batch in each of so many rounds.
func checkpointAfter(rounds uint64, config Config) []byte {
	l := newLone(config)
	l.deliver(rounds)
	return l.Checkpoint()
}

func (l *lone) deliver(rounds uint64) {
	for round := l.loop.Round(); round < rounds; round++ {
		l.take(round)
		l.Next()
	}
}

func (l *lone) take(round uint64) {
	must(0, l.hear(1, l.filler(int(round%4), round/4, batchOf(Request{Client: 1, Sequence: round}))))
	l.decide(round, aba.One)
}

func TestNextGoesOnFromACheckpointAmongUnreadBatches(t *testing.T) {
	l := newLone(Config{})
	for round := range uint64(5) {
		l.take(round)
	}
	must(0, l.Resume(checkpointAfter(3, Config{})))
	if batch, _ := l.Next(); batch.Round != 3 || len(batch.Requests) != 1 {
		t.Errorf("the next batch is %s", describe(batch))
	}
}

func TestRoundsThatACheckpointSkipsDoNotCountAsRefusals(t *testing.T) {
	l := newLone(Config{})
	must(0, l.Resume(checkpointAfter(8, Config{})))
	if must(0, l.hear(3, l.filler(3, 2, batchOf(Request{Client: 3})))); l.count(wire.Filler) > 0 {
		t.Error("it hands a batch to all that no round has refused")
	}
}

// A sender that lacks only this replica's echo would otherwise wait for ever.
func TestResumeAsksAgainForBroadcastsInProgress(t *testing.T) {
	l := newLone(Config{KeptRounds: 8})
	must(0, l.Resume(checkpointAfter(8, Config{})))
	l.Advance(time.Unix(1, 0))
	if !slices.ContainsFunc(l.sent, func(m wire.Message) bool { return m.String() == "RESEND queue=1/2" }) {
		t.Errorf("it sent %v", l.sent)
	}
}

// With f replicas silent, a peer that is one round short of the checkpoint has nobody else to turn to.
func TestAResumedReplicaStillServesTheRoundsThatItSkipped(t *testing.T) {
	l := newLone(Config{KeptRounds: 8})
	l.deliver(2)
	l.sent = nil
	must(0, l.Resume(checkpointAfter(7, Config{})))
	for peer := 1; peer < 3; peer++ {
		must(0, l.hear(peer, wire.Message{Kind: wire.Input, Number: 6, Bits: uint8(aba.One)}))
	}
	must(0, l.hear(1, wire.Message{Kind: wire.FillGap, Queue: 1}))
	if l.count(wire.Input) != 5 || l.count(wire.Aux) != 1 || l.count(wire.Filler) != 1 {
		t.Errorf("it sent %v", l.sent)
	}
}

func TestResumeRefusesABadCheckpointAndLosesNothing(t *testing.T) {
	l := newLone(Config{})
	l.deliver(3)
	before, good := l.Checkpoint(), checkpointAfter(5, Config{})
	for i := range good {
		damaged := bytes.Clone(good)
		damaged[i] ^= 1
		wantError(t, l.Resume(damaged), "damaged")
		wantError(t, l.Resume(good[:i]), "damaged")
	}
	wantError(t, l.Resume(checkpointAfter(5, Config{Cluster: []byte("other")})), "another cluster")
	wantError(t, l.Resume(checkpointAfter(2, Config{})), "get a later one")
	wantError(t, l.Resume(append([]byte{2}, l.checksum([]byte{2})...)), "version 2")
	if !bytes.Equal(l.Checkpoint(), before) {
		t.Error("a refused checkpoint had an effect")
	}
	if must(0, l.Resume(good)); !bytes.Equal(l.Checkpoint(), good) {
		t.Error("the checkpoint changed on its way through")
	}
}

func TestClientsAreASetWithAWindow(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	p, model, watermark := position{heads: make([]uint64, 4), clients: clients{}}, map[uint64]bool{}, uint64(0)
	for step := range 400_000 {
		reach := []uint64{1, 1, 3, 200, ClientWindow + 200}[random.IntN(5)]
		sequence := watermark + random.Uint64N(reach)
		if step%16 == 0 {
			sequence = []uint64{random.Uint64N(watermark + 1), watermark + ClientWindow - 1, watermark + ClientWindow,
				random.Uint64()}[random.IntN(4)]
		}
		want := !model[sequence] && sequence-watermark < ClientWindow
		if got := p.clients.deliver(Request{Client: 7, Sequence: sequence}); got != want {
			t.Fatalf("request %d at watermark %d: delivered is %v", sequence, watermark, got)
		}
		model[sequence] = model[sequence] || want
		for model[watermark] {
			watermark++
		}
		if step%10_000 == 0 {
			var ok bool
			if p, ok = parsePosition(p.append(nil), 4); !ok {
				t.Fatal("a position cannot be read back")
			}
		}
	}
	if watermark < 2*ClientWindow {
		t.Errorf("the watermark got only to %d", watermark)
	}
}

// footprint counts the elements of all slices and maps that can be reached from v.
func footprint(v reflect.Value, seen map[uintptr]bool) (size int) {
	switch v.Kind() {
	case reflect.Pointer:
		if !v.IsNil() && !seen[v.Pointer()] {
			seen[v.Pointer()] = true
			size = footprint(v.Elem(), seen)
		}
	case reflect.Struct:
		for _, field := range v.Fields() {
			size += footprint(field, seen)
		}
	case reflect.Slice, reflect.Map:
		for _, element := range v.Seq2() {
			size += 1 + footprint(element, seen)
		}
	}
	return size
}

func (r *Replica) footprint() int { return footprint(reflect.ValueOf(r), map[uintptr]bool{}) }

func TestStateDoesNotGrowWithTheOrder(t *testing.T) {
	r := calm(Config{BatchSize: 1, KeptRounds: 8})
	var sizes []int
	for _, batches := range []int{32, 400} {
		r.load(4, batches)
		r.settle(t)
		sizes = append(sizes, r.members[0].footprint())
	}
	if sizes[1] > sizes[0]+sizes[0]/20 {
		t.Errorf("the state grew from %d to %d", sizes[0], sizes[1])
	}
}

func TestStateDoesNotGrowWithAFlood(t *testing.T) {
	l, random := newLone(Config{KeptRounds: 8}), rand.New(rand.NewPCG(3, 4))
	var sizes []int
	for reach := uint64(16); reach < 1000; reach *= 40 {
		for range 40_000 {
			_ = l.hear(3, wire.Message{
				Kind: wire.Kind(random.IntN(int(wire.Passed) + 1)), Queue: random.IntN(4),
				Number: random.Uint64N(reach),
				Step:   uint32(random.Uint64N(reach / 3)), Bits: uint8(random.IntN(4)), Signature: []byte("junk"),
				Value: batchOf(Request{Client: 3}),
			})
		}
		sizes = append(sizes, l.footprint())
	}
	if sizes[1] > sizes[0]+sizes[0]/20 {
		t.Errorf("the state grew from %d to %d", sizes[0], sizes[1])
	}
}
