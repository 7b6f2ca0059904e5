package signer

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
)

var (
	testChain = Chain{
		GenesisValidatorsRoot: phase0.Root{7}, Genesis: time.Unix(1_600_000_000, 0), SlotDuration: time.Second,
		SlotsPerEpoch: 32,
	}
	testFork = phase0.Fork{PreviousVersion: phase0.Version{5}, CurrentVersion: phase0.Version{6}, Epoch: 2}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type testCluster struct {
	whole      []tbls.SecretKey
	validators []Validator
	secrets    [][]tbls.SecretKey // by operator
}

func newCluster(operators, validators int) *testCluster {
	c := &testCluster{secrets: make([][]tbls.SecretKey, operators)}
	for range validators {
		whole := tbls.GenerateKey()
		validator := Validator{PublicKey: whole.PublicKey()}
		for operator, share := range must(tbls.Split(whole, operators, tbls.Quorum(operators))) {
			c.secrets[operator], validator.Shares = append(c.secrets[operator], share),
				append(validator.Shares, share.PublicKey())
		}
		c.whole, c.validators = append(c.whole, whole), append(c.validators, validator)
	}
	return c
}

func (c *testCluster) config(t testing.TB, self int) Config {
	t.Helper()
	path := filepath.Join(t.TempDir(), "slashing.db")
	if err := slashing.Create(path, phase0.Root{}); err != nil {
		t.Fatal(err)
	}
	db := must(slashing.Open(path))
	t.Cleanup(func() { _ = db.Close() })
	return Config{
		Self: self, Threshold: tbls.Quorum(len(c.secrets)), Validators: c.validators, Secrets: c.secrets[self],
		Database: db,
	}
}

func bound(t testing.TB, config Config) *Signer {
	t.Helper()
	s := must(New(config))
	t.Cleanup(func() { _ = s.Close() })
	if err := s.Bind(testChain); err != nil {
		t.Fatal(err)
	}
	return s
}

func domain(kind domainType, version phase0.Version, root phase0.Root) phase0.Domain {
	fork := must((&phase0.ForkData{CurrentVersion: version, GenesisValidatorsRoot: root}).HashTreeRoot())
	return phase0.Domain(append([]byte(kind), fork[:28]...))
}

func message(kind domainType, root phase0.Root) *Message {
	return &Message{
		Domain: domain(kind, testFork.CurrentVersion, testChain.GenesisValidatorsRoot), ObjectRoot: root,
		Slot: 100, Epoch: 3, Fork: testFork, Version: spec.DataVersionFulu,
	}
}

func attestation(target phase0.Epoch, head byte) *Message {
	data := &phase0.AttestationData{
		Slot: 100, BeaconBlockRoot: phase0.Root{head}, Source: &phase0.Checkpoint{},
		Target: &phase0.Checkpoint{Epoch: target},
	}
	m := message(domainAttester, must(data.HashTreeRoot()))
	m.Object = data
	return m
}

func proposal(slot phase0.Slot, body byte) *Message {
	header := &phase0.BeaconBlockHeader{Slot: slot, BodyRoot: phase0.Root{body}}
	m := message(domainProposer, must(header.HashTreeRoot()))
	m.Object = header
	return m
}

func forAll(count int, m *Message) []Request {
	requests := make([]Request, count)
	for i := range requests {
		requests[i] = Request{i, m}
	}
	return requests
}

func signOne(s *Signer, m *Message) error {
	return s.Sign(context.Background(), []Request{{0, m}})[0].Err
}

func TestSharesCombineToTheWholeKeysSignature(t *testing.T) {
	c := newCluster(4, 3)
	requests := append(forAll(3, attestation(3, 1)), Request{1, proposal(100, 1)}, Request{
		2, message(domainRANDAO, phase0.Root{3}),
	})
	partials := make([]Partial, len(requests))
	for i, request := range requests {
		root := must((&phase0.SigningData{ObjectRoot: request.Message.ObjectRoot,
			Domain: request.Message.Domain}).HashTreeRoot())
		partials[i] = Partial{request.Validator, root, map[int]*Share{}}
	}
	var s *Signer
	for operator := range 4 {
		s = bound(t, c.config(t, operator))
		for i, result := range s.Sign(t.Context(), requests) {
			if result.Err != nil {
				t.Fatalf("operator %d, request %d: %v", operator, i, result.Err)
			}
			partials[i].Shares[operator] = &result.Share
		}
	}
	partials[1].Shares[0] = partials[0].Shares[0]
	combined := s.Combine(append(partials, Partial{Validator: 3, Shares: partials[0].Shares}, Partial{}))
	for i, p := range partials {
		if got := combined[i]; !got.OK || got.Signature != phase0.BLSSignature(c.whole[p.Validator].Sign(p.Root[:])) ||
			slices.Equal(got.Bad, []int{0}) != (i == 1) {
			t.Errorf("partial %d: %+v", i, got)
		}
	}
	if combined[len(partials)].OK || combined[len(partials)+1].OK {
		t.Error("an unknown validator signs")
	}
}

func TestExitSharesVerifySingly(t *testing.T) {
	c, exit := newCluster(4, 1), message(domainExit, phase0.Root{1})
	result, root := bound(t, c.config(t, 2)).Sign(t.Context(), forAll(1, exit))[0], exit.SigningRoot()
	if !c.validators[0].Shares[2].VerifyShare(tbls.Hash(root[:]), &result.Share) {
		t.Errorf("no operator would take this share (%v)", result.Err)
	}
}

func TestOneRefusalCostsNoOther(t *testing.T) {
	s := bound(t, newCluster(4, 3).config(t, 0))
	first := s.Sign(t.Context(), []Request{{1, attestation(3, 1)}})[0]
	results := s.Sign(t.Context(), append(forAll(4, attestation(3, 2)), Request{1, attestation(3, 1)}, Request{0, nil},
		Request{-1, proposal(1, 1)}))
	for i, signed := range []bool{true, false, true, false, true, false, false} {
		if got := results[i]; (got.Err == nil) != signed || (got.Share != Share{}) != signed {
			t.Errorf("request %d: %v", i, got.Err)
		}
	}
	if !errors.Is(results[1].Err, ErrSlashable) || results[4] != first {
		t.Errorf("the double vote gave %v, and the identical one %v", results[1].Err, results[4].Err)
	}
}

func TestNoWayRoundProtection(t *testing.T) {
	s := bound(t, newCluster(4, 1).config(t, 0))
	for name, edit := range map[string]func(*Message){
		"no object":      func(m *Message) { m.Object = nil },
		"nil data":       func(m *Message) { m.Object = (*phase0.AttestationData)(nil) },
		"nil header":     func(m *Message) { m.Object = (*phase0.BeaconBlockHeader)(nil) },
		"no checkpoints": func(m *Message) { m.Object = &phase0.AttestationData{} },
		"another root":   func(m *Message) { m.ObjectRoot[0]++ },
		"swapped domain": func(m *Message) { m.Domain[0] ^= 1 },
		"a deposit":      func(m *Message) { m.Domain[0] = 3 },
		"unknown domain": func(m *Message) { m.Domain[2] = 1 },
	} {
		for _, m := range []*Message{attestation(3, 1), proposal(100, 1)} {
			if edit(m); signOne(s, m) == nil {
				t.Errorf("%s: signed", name)
			}
		}
	}
}

func TestRacingConflictsGetOneShare(t *testing.T) {
	s := bound(t, newCluster(4, 1).config(t, 0))
	errs := make([]error, 8)
	var all sync.WaitGroup
	for i := range errs {
		all.Go(func() { errs[i] = signOne(s, proposal(100, byte(i))) })
	}
	all.Wait()
	if refused := slices.DeleteFunc(errs, func(err error) bool { return err == nil }); len(refused) != 7 {
		t.Errorf("%d of 8 were refused", len(refused))
	}
}

func TestNothingIsSignedUnboundOrUnwritable(t *testing.T) {
	config := newCluster(4, 1).config(t, 0)
	s, harmless := must(New(config)), message(domainRANDAO, phase0.Root{})
	if signOne(s, harmless) == nil {
		t.Error("signed before Bind")
	}
	if err := errors.Join(s.Bind(testChain), signOne(s, harmless), config.Database.Close()); err != nil {
		t.Fatal(err)
	}
	for _, err := range []error{signOne(s, attestation(3, 1)), signOne(s, harmless), s.Health(), s.RecordSlot(1)} {
		if err == nil || !strings.Contains(err.Error(), "cannot be written") {
			t.Errorf("got %v", err)
		}
	}
}

func TestShareThatDoesNotBelong(t *testing.T) {
	c := newCluster(4, 2)
	c.secrets[0][1] = c.secrets[1][1]
	if _, err := New(c.config(t, 0)); err == nil || !strings.Contains(err.Error(), c.validators[1].PublicKey.String()) {
		t.Errorf("got %v", err)
	}
}

func TestDigestCacheIsBounded(t *testing.T) {
	var cache digestCache
	first := cache.get(phase0.Root{})
	for i := range 2*digestGeneration + 1 {
		cache.lookup(phase0.Root{1, byte(i), byte(i >> 8)})
		if cache.get(phase0.Root{}) != first {
			t.Fatal("a root in use was hashed again")
		}
	}
	if size := len(cache.newer) + len(cache.older); size > 2*digestGeneration {
		t.Errorf("%d entries", size)
	}
}
