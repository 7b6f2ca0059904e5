package approval

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"testing"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// created is before the time at which a synctest bubble starts.
const created = 900_000_000

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func testClock() *signer.Chain {
	return &signer.Chain{Genesis: time.Unix(created, 0), SlotDuration: 12 * time.Second, SlotsPerEpoch: 32}
}

// firstShare is an operator's key share of the first validator.
func firstShare(operator int) tbls.SecretKey {
	secret := make([]byte, 32)
	secret[31] = byte(operator + 2) // the value at operator+1 of the polynomial x+1
	return must(tbls.ParseSecretKey(secret))
}

func endorserOf(m *datadir.Member) signer.Endorser {
	endorser := m.EndorserOf(m.Self)
	endorser.Secret = firstShare(m.Self)
	return endorser
}

func keyOf(l *Ledger) Key { return KeyOf(context.Background(), endorserOf(l.member)) }

// newMembers returns operators of whose validators only the first has keys.
func newMembers(t testing.TB, operators, validators int) []*datadir.Member {
	c := &cluster.Cluster{Hash: cluster.Hash{1}, Validators: make([]cluster.Validator, validators)}
	c.Network = must(cluster.ParseNetwork("hoodi"))
	c.Settings = cluster.Settings{
		FeeRecipient: cluster.Address{1}, GasLimit: cluster.DefaultGasLimit, Timestamp: created,
	}
	c.Validators[0].PublicKey = firstShare(-1).PublicKey()
	var members []*datadir.Member
	for i := range operators {
		identity := must(p2p.NewIdentity(fmt.Appendf(nil, "%032d", i)))
		c.Operators = append(c.Operators, cluster.Operator{
			Name: fmt.Sprint("operator-", i), Identity: identity.Public(),
			Addresses: []p2p.Address{must(p2p.ParseAddress(fmt.Sprint("127.0.0.1:", i+1)))},
		})
		c.Validators[0].Shares = append(c.Validators[0].Shares, firstShare(i).PublicKey())
		members = append(members, &datadir.Member{Path: t.TempDir(), Identity: identity, Cluster: c, Self: i})
		ok(t, os.MkdirAll(members[i].KeysPath(), 0o700))
	}
	return members
}

// world is a chain, and four operators' nodes that gossip without loss.
type world struct {
	t       *testing.T
	members []*datadir.Member
	secrets [][]tbls.SecretKey // by validator and operator

	mu        sync.Mutex
	nodes     map[int]*testNode
	state     apiv1.ValidatorState
	tooYoung  bool
	exited    map[int]bool
	epochs    map[int]phase0.Epoch // of the exits
	lastFork  phase0.Epoch
	submitted int
	signed    map[int]int // partial signatures, by operator
	published int         // bytes
}

func newWorld(t *testing.T, validators int) *world {
	w := &world{
		t: t, members: newMembers(t, 4, validators), state: apiv1.ValidatorStateActiveOngoing,
		nodes: map[int]*testNode{}, exited: map[int]bool{}, signed: map[int]int{},
		epochs: map[int]phase0.Epoch{}, lastFork: 1,
	}
	w.secrets = [][]tbls.SecretKey{{firstShare(0), firstShare(1), firstShare(2), firstShare(3)}}
	for i := 1; i < validators; i++ {
		key := tbls.GenerateKey()
		w.secrets = append(w.secrets, must(tbls.Split(key, 4, 3)))
		public := &w.members[0].Cluster.Validators[i]
		public.PublicKey = key.PublicKey()
		for _, share := range w.secrets[i] {
			public.Shares = append(public.Shares, share.PublicKey())
		}
	}
	return w
}

func locked[T any](w *world, read func() T) T {
	w.mu.Lock()
	defer w.mu.Unlock()
	return read()
}

func (w *world) change(do func()) { locked(w, func() bool { do(); return true }) }

func (w *world) exits() int { return locked(w, func() int { return len(w.exited) }) }

// approve does what the command does.
func (w *world) approve(purpose Purpose, operator int, validators ...int) {
	ok(w.t, must(Open(w.members[operator])).Update(func(l *Ledger) error {
		if validators == nil {
			validators = l.AllValidators()
		}
		return l.Approve(purpose, validators, keyOf(l), time.Now())
	}))
}

func (w *world) approveExits(operator int, validators ...int) {
	w.approve(Exit, operator, validators...)
}

func (w *world) startAll(operators ...int) (nodes []*testNode) {
	for _, operator := range operators {
		nodes = append(nodes, w.start(operator))
	}
	return nodes
}

// hear gives a node all that a ledger holds, as if from its operator.
func (n *testNode) hear(l *Ledger) {
	for _, payload := range pack(l.records()) {
		n.Receive(l.member.Self, payload)
	}
}

func epochNow() phase0.Epoch { return epochAt(testClock(), time.Now()) }

func (w *world) start(operator int) *testNode {
	n := &testNode{world: w, self: operator}
	n.Service = must(NewService(Config{
		Member: w.members[operator], Signer: n, Endorser: endorserOf(w.members[operator]),
		Clock: testClock, Logger: slog.New(slog.DiscardHandler),
	}))
	ctx, cancel := context.WithCancel(w.t.Context())
	var running sync.WaitGroup
	n.stop = func() {
		cancel()
		running.Wait()
		w.change(func() { delete(w.nodes, operator) })
	}
	w.t.Cleanup(n.stop)
	w.change(func() { w.nodes[operator] = n })
	running.Go(func() { n.Run(ctx, n, w) })
	return n
}

func (w *world) Validator(validator int) (phase0.ValidatorIndex, apiv1.ValidatorState) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.exited[validator] {
		return phase0.ValidatorIndex(validator), apiv1.ValidatorStateActiveExiting
	}
	return phase0.ValidatorIndex(validator), w.state
}

func (w *world) ExitEpochs() (oldest, newest phase0.Epoch, err error) {
	return locked(w, func() phase0.Epoch { return w.lastFork }), epochNow(), nil
}

func (w *world) DatedExitMessage(exit *phase0.VoluntaryExit) (*signer.Message, error) {
	return &signer.Message{ObjectRoot: must(exit.HashTreeRoot())}, nil
}

func (w *world) ExitMessage(validator int) (*signer.Message, error) {
	return w.DatedExitMessage(&phase0.VoluntaryExit{ValidatorIndex: phase0.ValidatorIndex(validator)})
}

func (w *world) SubmitExit(ctx context.Context, validator int, signature phase0.BLSSignature) error {
	exit := &phase0.VoluntaryExit{ValidatorIndex: phase0.ValidatorIndex(validator)}
	return w.SubmitDatedExit(ctx, &phase0.SignedVoluntaryExit{Message: exit, Signature: signature})
}

func (w *world) SubmitDatedExit(_ context.Context, exit *phase0.SignedVoluntaryExit) error {
	validator, signature := int(exit.Message.ValidatorIndex), exit.Signature
	if _, state := w.Validator(validator); state == apiv1.ValidatorStateActiveExiting {
		return nil
	}
	root := must(w.DatedExitMessage(exit.Message)).SigningRoot()
	if !w.members[0].Cluster.Validators[validator].PublicKey.Verify(root[:], tbls.Signature(signature)) {
		w.t.Errorf("the exit of validator %d has a wrong signature", validator)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.submitted++; w.tooYoung {
		return errors.New("too young")
	}
	w.exited[validator], w.epochs[validator] = true, exit.Message.Epoch
	return nil
}

// testNode is a Service with its signer and its end of the network.
type testNode struct {
	*Service
	world *world
	self  int
	stop  func()
}

func (n *testNode) Publish(payload []byte) error {
	if len(payload) > p2p.MaxGossip {
		n.world.t.Errorf("a message has %d bytes", len(payload))
	}
	n.world.change(func() {
		n.world.published += len(payload)
		for _, other := range n.world.nodes {
			if other != n {
				other.Receive(n.self, payload)
			}
		}
	})
	return nil
}

func (n *testNode) Linked() (peers []Peer) {
	n.world.change(func() {
		for operator := range n.world.members {
			if other := n.world.nodes[operator]; other != nil && other != n {
				peers = append(peers, Peer{operator, other.Digest()})
			}
		}
	})
	return peers
}

func (n *testNode) Sign(_ context.Context, requests []signer.Request) (results []signer.Result) {
	for _, r := range requests {
		root := r.Message.SigningRoot()
		secret := n.world.secrets[r.Validator][n.self]
		results = append(results, signer.Result{Share: secret.SignShare(tbls.Hash(root[:]))})
	}
	n.world.change(func() { n.world.signed[n.self] += len(requests) })
	return results
}

func (n *testNode) Combine(partials []signer.Partial) (results []signer.Combined) {
	var batch []tbls.Partial
	for _, p := range partials {
		public := n.world.members[0].Cluster.Validators[p.Validator]
		batch = append(batch, tbls.Partial{
			Digest: tbls.Hash(p.Root[:]), Key: public.PublicKey, KeyShares: public.Shares, Shares: p.Shares,
		})
	}
	for _, c := range tbls.NewCombiner(3).Combine(batch) {
		results = append(results, signer.Combined{Signature: phase0.BLSSignature(c.Signature), OK: c.OK, Bad: c.Bad})
	}
	return results
}
