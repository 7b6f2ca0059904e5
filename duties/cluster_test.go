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
		s := must(signer.New(signer.Config{Self: self, Threshold: 3, Validators: validators, Secrets: secrets[self], Database: database}))
		t.Cleanup(func() { _ = s.Close() })
		e := must(New(Config{
			Self: self, Operators: 4, Validators: make([]phase0.BLSPubKey, 2), Beacons: []string{"127.0.0.1:1"},
			Consensus: must(oneshot.NewOperator(oneshot.Config{Cluster: []byte("test"), Self: self, Operators: 4, Keys: key})),
			Signer:    s, Peers: testPeers{c, self}, Logger: slog.New(slog.DiscardHandler),
		}))
		if err := e.bind(c.spec); err != nil {
			t.Fatal(err)
		}
		e.office.Advance(testSlot, testSlot)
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

// run does one job on each operator that is not down, and returns their reports.
func (c *testCluster) run(do func(*job) error) map[int]Report {
	ctx, cancel := context.WithTimeout(c.t.Context(), c.spec.SlotDuration)
	reports := map[int]Report{}
	var jobs sync.WaitGroup
	for self, e := range c.engines {
		if !c.down[self] {
			jobs.Go(func() {
				j := e.newJob(ctx, c.spec, Attestation, testSlot)
				report := j.conclude(do(j))
				c.mu.Lock()
				defer c.mu.Unlock()
				reports[self] = report
			})
		}
	}
	jobs.Wait()
	cancel()
	time.Sleep(time.Second) // What is on its way arrives.
	return reports
}

func testVote(head, source byte) *phase0.AttestationData {
	return &phase0.AttestationData{
		Slot: testSlot, BeaconBlockRoot: phase0.Root{head},
		Source: &phase0.Checkpoint{Epoch: 1, Root: phase0.Root{source}}, Target: &phase0.Checkpoint{Epoch: 2},
	}
}

// attesting signs the data, or what the ballot decides, with both validators, and checks what is submitted.
func (c *testCluster) attesting(j *job, data *phase0.AttestationData, b *ballot[*phase0.AttestationData]) error {
	j.report.Due = len(c.keys)
	return perform(j.ctx, j, duty[*phase0.AttestationData, bool]{
		ballot: b,
		items: func(decided *phase0.AttestationData) (items []item[bool], _ error) {
			if b != nil {
				data = decided
			}
			message, err := j.spec.AttestationMessage(data)
			root := message.SigningRoot()
			for validator, key := range c.keys {
				items = append(items, item[bool]{validator: validator, message: message, finish: func(s phase0.BLSSignature) bool {
					return key.Verify(root[:], tbls.Signature(s))
				}})
			}
			return items, err
		},
		submit: func(_ context.Context, verified []bool) error {
			for _, ok := range verified {
				if !ok {
					c.t.Error("a wrong signature was submitted")
				}
			}
			return nil
		},
	})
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

func (c *testCluster) changeShares(operator int, change func(context.Context, []signer.Result)) {
	c.engines[operator].config.Signer = signerWith{c.engines[operator].config.Signer, change}
}
