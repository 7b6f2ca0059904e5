package duties

import (
	"context"
	"log/slog"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
)

const testSlot phase0.Slot = 64

// testCluster is four engines and two validators, with real keys and consensus and no beacon nodes.
// It lives in a synctest bubble, at the start of testSlot.
type testCluster struct {
	t       *testing.T
	spec    *eth.Spec
	keys    []tbls.PublicKey
	engines []*Engine

	mu sync.Mutex
	// lose says which payloads never arrive, and down which operators have no links.
	lose func(from, to int, payload []byte) bool
	down map[int]bool
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newTestCluster(t *testing.T) *testCluster {
	c := &testCluster{t: t, down: map[int]bool{}}
	c.spec = ethtest.Spec(t, time.Now().Add(-time.Duration(testSlot)*12*time.Second), ethtest.Values())
	var validators []signer.Validator
	secrets := make([][]tbls.SecretKey, 4)
	for range 2 {
		key := tbls.GenerateKey()
		validator := signer.Validator{PublicKey: key.PublicKey()}
		for operator, share := range must(tbls.Split(key, 4, 3)) {
			secrets[operator] = append(secrets[operator], share)
			validator.Shares = append(validator.Shares, share.PublicKey())
		}
		validators, c.keys = append(validators, validator), append(c.keys, key.PublicKey())
	}
	for self, key := range must(tbls.DealConsensusKeys(4, 3)) {
		path := filepath.Join(t.TempDir(), "db")
		if err := slashing.Create(path, phase0.Root{}); err != nil {
			t.Fatal(err)
		}
		database := must(slashing.Open(path))
		s := must(signer.New(signer.Config{
			Self: self, Threshold: 3, Validators: validators, Secrets: secrets[self], Database: database,
		}))
		t.Cleanup(func() { _ = s.Close() })
		e := must(New(Config{
			Self: self, Operators: 4, Validators: make([]phase0.BLSPubKey, 2), Beacons: []string{"127.0.0.1:1"},
			Consensus: must(oneshot.NewOperator(oneshot.Config{
				Cluster: []byte("test"), Self: self, Operators: 4, Keys: key,
			})),
			Signer: s, Peers: testPeers{c, self}, Logger: slog.New(slog.DiscardHandler),
		}))
		if err := e.bind(c.spec); err != nil {
			t.Fatal(err)
		}
		e.router.Advance(testSlot, testSlot)
		c.engines = append(c.engines, e)
	}
	return c
}

type testPeers struct {
	*testCluster
	self int
}

func (p testPeers) Send(to int, payload []byte, _ time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.down[to] && (p.lose == nil || !p.lose(p.self, to, payload)) {
		time.AfterFunc(10*time.Millisecond, func() { _ = p.engines[to].Receive(p.self, payload) })
	}
}

func (p testPeers) Up(operator int) bool { return !p.down[operator] }

// run does one duty of a kind on each operator that is not down, and returns their reports.
func (c *testCluster) run(kind Kind, do func(context.Context, *duty) error) map[int]Report {
	ctx, cancel := context.WithTimeout(c.t.Context(), c.spec.SlotDuration)
	reports := map[int]Report{}
	var running sync.WaitGroup
	for self, e := range c.engines {
		if !c.down[self] {
			running.Go(func() {
				d := e.newDuty(ctx, c.spec, routine{kind: kind}, testSlot)
				report := d.report(do(ctx, d))
				c.mu.Lock()
				defer c.mu.Unlock()
				reports[self] = report
			})
		}
	}
	running.Wait()
	cancel()
	time.Sleep(time.Second) // What is on its way arrives.
	return reports
}

func (d *duty) self() int { return d.engine.config.Self }

func testVote(head, source byte) *phase0.AttestationData {
	return &phase0.AttestationData{
		Slot: testSlot, BeaconBlockRoot: phase0.Root{head},
		Source: &phase0.Checkpoint{Epoch: 1, Root: phase0.Root{source}}, Target: &phase0.Checkpoint{Epoch: 2},
	}
}

// sign has both validators sign the data, and verifies their signatures.
func (c *testCluster) sign(ctx context.Context, d *duty, data *phase0.AttestationData) error {
	d.due = len(c.keys)
	message := must(d.spec.AttestationMessage(data))
	root := message.SigningRoot()
	round := d.partials.Sign(ctx, []signer.Request{{Validator: 0, Message: message}, {Validator: 1, Message: message}})
	for batch := range round.Batches() {
		for _, signed := range batch {
			if !c.keys[signed.Request].Verify(root[:], tbls.Signature(signed.Signature)) {
				c.t.Error("a wrong signature was made")
			}
		}
	}
	return round.Err()
}

// signerWith changes what a signer gives.
type signerWith struct {
	Signer
	change func(context.Context, []signer.Result)
}

func (s signerWith) Sign(ctx context.Context, requests []signer.Request) []signer.Result {
	results := s.Signer.Sign(ctx, requests)
	s.change(ctx, results)
	return results
}

func (c *testCluster) changePartials(operator int, change func(context.Context, []signer.Result)) {
	c.engines[operator].config.Signer = signerWith{c.engines[operator].config.Signer, change}
}
