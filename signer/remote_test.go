package signer

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	apiv1 "github.com/attestantio/go-eth2-client/api/v1"
	"github.com/attestantio/go-eth2-client/spec"
	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/electra"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"
	"github.com/holiman/uint256"

	"github.com/alea-dv/dvnode/internal/testing/signingserver"
	"github.com/alea-dv/dvnode/signer/tbls"
)

func serve(t *testing.T, keys []tbls.SecretKey) (*signingserver.Server, RemoteConfig) {
	t.Helper()
	server := must(signingserver.Start(signingserver.Config{
		Keys: keys, GenesisForkVersion: phase0.Version{1}, Dir: t.TempDir(),
	}))
	t.Cleanup(server.Close)
	return server, RemoteConfig{server.URL, server.CAFile, server.CertFile, server.KeyFile}
}

func remoteSigner(t *testing.T, c *testCluster, remote RemoteConfig) *Signer {
	t.Helper()
	config := c.config(t, 0)
	config.Secrets, config.Remote = nil, must(NewRemote(remote))
	config.Remote.timeout = time.Minute
	return bound(t, config)
}

func withObject(kind domainType, object interface {
	json.Marshaler
	HashTreeRoot() ([32]byte, error)
},
) *Message {
	m := message(kind, must(object.HashTreeRoot()))
	m.Object = object
	return m
}

func TestRemoteSharesOfEveryKindCombineWithLocalOnes(t *testing.T) {
	vote := &electra.Attestation{
		AggregationBits: []byte{3}, Data: attestation(3, 1).Object.(*phase0.AttestationData),
		CommitteeBits: make([]byte, 8),
	}
	gloasAggregate := withObject(domainAggregate, &gloas.AggregateAndProof{
		Aggregate: &gloas.Attestation{
			AggregationBits: vote.AggregationBits, Data: vote.Data, CommitteeBits: vote.CommitteeBits,
		},
	})
	gloasAggregate.Version = spec.DataVersionGloas
	selection := message(domainSyncSelection,
		must((&altair.SyncAggregatorSelectionData{Slot: 100, SubcommitteeIndex: 2}).HashTreeRoot()))
	selection.Object = &SyncSelection{Slot: 100, SubcommitteeIndex: 2}
	registration := withObject(domainRegistration, &apiv1.ValidatorRegistration{
		FeeRecipient: [20]byte{1}, GasLimit: 1, Timestamp: time.Unix(9, 0), Pubkey: [48]byte{2},
	})
	registration.Domain = domain(domainRegistration, phase0.Version{1}, phase0.Root{})
	terms := &Deposit{phase0.DepositMessage{WithdrawalCredentials: make([]byte, 32), Amount: 1e9}, phase0.Version{1}}
	deposit := message(domainDeposit, must(terms.Message.HashTreeRoot()))
	deposit.Object, deposit.Domain = terms, domain(domainDeposit, phase0.Version{1}, phase0.Root{})
	builderAuth := withObject(domainBuilderAuth, &gloas.BuilderRequestAuth{Data: []byte("a.example"), Slot: 100})
	builderAuth.Domain = domain(domainBuilderAuth, phase0.Version{1}, phase0.Root{})
	var requests []Request
	for _, m := range []*Message{
		builderAuth,
		withObject(domainEnvelope, &gloas.ExecutionPayloadEnvelope{
			Payload:           &gloas.ExecutionPayload{SlotNumber: 100, BaseFeePerGas: uint256.NewInt(7)},
			ExecutionRequests: &gloas.ExecutionRequests{}, BeaconBlockRoot: phase0.Root{5},
		}),
		withObject(domainPayloadVote, &gloas.PayloadAttestationData{Slot: 100, PayloadPresent: true}),
		withObject(domainPreferences, &gloas.ProposerPreferences{ProposalSlot: 100, FeeRecipient: [20]byte{1}}),
	} {
		m.Version = spec.DataVersionGloas
		requests = append(requests, Request{0, m})
	}
	for _, m := range []*Message{
		attestation(3, 1), proposal(100, 1), deposit, selection, registration, gloasAggregate,
		message(domainRANDAO, phase0.Root{3}), message(domainSelection, phase0.Root{100}),
		message(domainSyncMessage, phase0.Root{9}),
		withObject(domainAggregate, &electra.AggregateAndProof{AggregatorIndex: 4, Aggregate: vote}),
		withObject(domainExit, &phase0.VoluntaryExit{Epoch: 2, ValidatorIndex: 4}),
		withObject(domainSyncContribution, &altair.ContributionAndProof{
			Contribution: &altair.SyncCommitteeContribution{Slot: 100, AggregationBits: make([]byte, 16)},
		}),
	} {
		requests = append(requests, Request{0, m})
	}
	c := newCluster(4, 1)
	server, config := serve(t, c.secrets[0])
	s := remoteSigner(t, c, config)
	second, fourth := bound(t, c.config(t, 1)).Sign(t.Context(), requests), bound(t, c.config(t, 3)).Sign(t.Context(),
		requests)
	for i, got := range s.Sign(t.Context(), requests) {
		root := requests[i].Message.SigningRoot()
		combined := s.Combine([]Partial{
			{0, root, map[int]*Share{0: &got.Share, 1: &second[i].Share, 3: &fourth[i].Share}},
		})[0]
		if got.Err != nil || combined.Signature != phase0.BLSSignature(c.whole[0].Sign(root[:])) {
			t.Errorf("request %d: %v", i, got.Err)
		}
	}
	if kinds := server.Signed(); len(kinds) != 15 {
		t.Errorf("signed %v", kinds)
	}

	if err := signOne(s, attestation(3, 2)); !errors.Is(err, ErrSlashable) || server.Signed()["ATTESTATION"] != 1 {
		t.Errorf("a double vote reached the signer: %v", err)
	}
	if err := signOne(s, message(domainPayloadVote, phase0.Root{})); !strings.Contains(fmt.Sprint(err), "itself") {
		t.Errorf("a payload attestation without its data: %v", err)
	}
	if err := signOne(s, message(domainRANDAO, phase0.Root{4})); err == nil ||
		!strings.Contains(err.Error(), "the signing root is") ||
		!strings.Contains(err.Error(), "--network") {
		t.Errorf("the server took a root that is not its message's: %v", err)
	}
}

func TestRemoteFaultCostsOnlyItsValidator(t *testing.T) {
	c := newCluster(4, 3)
	server, config := serve(t, c.secrets[0][:2])
	s := remoteSigner(t, c, config)
	for fault, words := range map[signingserver.Fault]string{
		signingserver.WrongSignature: "wrong signature", signingserver.Garbage: "wrong signature",
		signingserver.Refuse: ErrSlashable.Error(), signingserver.PlainText: "",
	} {
		server.SetFault(fault, c.validators[1].Shares[0])
		for i, result := range s.Sign(t.Context(), forAll(3, attestation(3, 1))) {
			want := []string{"", words, "does not hold"}[i]
			if (result.Err == nil) != (want == "") || (result.Share == Share{}) == (want == "") ||
				want != "" && !strings.Contains(result.Err.Error(), want) {
				t.Errorf("fault %d, validator %d: %v", fault, i, result.Err)
			}
		}
	}
	keys := []tbls.PublicKey{c.validators[0].Shares[0], c.validators[2].Shares[0]}
	if err := s.config.Remote.Check(t.Context(), keys[:1]); err != nil {
		t.Error(err)
	}
	if err := s.config.Remote.Check(t.Context(), keys); err == nil || !strings.Contains(err.Error(), keys[1].String()) {
		t.Errorf("a missing share: %v", err)
	}
	server.SetFault(signingserver.UnlistedHost)
	if err := s.config.Remote.Check(t.Context(), keys); !strings.Contains(fmt.Sprint(err), "--http-host-allowlist") {
		t.Errorf("a host that is not allowed: %v", err)
	}
}

func TestRemoteThatHangs(t *testing.T) {
	c := newCluster(4, 1)
	server, config := serve(t, c.secrets[0])
	s := remoteSigner(t, c, config)
	s.config.Remote.timeout = 50 * time.Millisecond
	server.SetFault(signingserver.Hang)
	if err := signOne(s, attestation(3, 1)); !errors.Is(err, errNoAnswer) || !errors.Is(s.Health(), errNoAnswer) {
		t.Fatalf("got %v", err)
	}
	server.SetFault(signingserver.None)
	s.config.Remote.timeout = time.Minute
	if err := errors.Join(signOne(s, attestation(3, 1)), s.Health()); err != nil {
		t.Fatal(err)
	}
}

func TestSilenceEndsABatchButOneSilentKeyDoesNot(t *testing.T) {
	var calls atomic.Int64
	for _, err := range new(Remote).each(1000, func(int) error { calls.Add(1); return errNoAnswer }) {
		if err == nil || calls.Load() != remoteConcurrency {
			t.Fatalf("%v after %d calls", err, calls.Load())
		}
	}
	for i, err := range new(Remote).each(1000, func(i int) error { return map[int]error{7: errNoAnswer}[i] }) {
		if (err != nil) != (i == 7) {
			t.Fatalf("request %d: %v", i, err)
		}
	}
}

func TestRemoteConfiguration(t *testing.T) {
	_, good := serve(t, nil)
	_, other := serve(t, nil)
	for words, edit := range map[string]func(*RemoteConfig){
		"must be a URL":         func(c *RemoteConfig) { c.URL = "localhost:9000" },
		"without TLS":           func(c *RemoteConfig) { c.URL = strings.Replace(c.URL, "https", "http", 1) },
		"holds no certificate":  func(c *RemoteConfig) { c.CAFile = c.KeyFile },
		"both files or neither": func(c *RemoteConfig) { c.KeyFile = "" },
		"unencrypted key":       func(c *RemoteConfig) { c.KeyFile = other.KeyFile },
		"is not trusted":        func(c *RemoteConfig) { c.CAFile = other.CAFile },
		"client certificate":    func(c *RemoteConfig) { c.CertFile, c.KeyFile = "", "" },
		"answered 404":          func(c *RemoteConfig) { c.URL += "/elsewhere" },
	} {
		config := good
		config.URL = strings.Replace(config.URL, "//", "//user:hunter2@", 1)
		edit(&config)
		remote, err := NewRemote(config)
		if err == nil {
			remote.timeout = time.Minute
			err = remote.Check(t.Context(), nil)
			remote.Close()
		}
		if err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", words, err)
		}
	}
	if _, err := NewRemote(RemoteConfig{URL: "http://signer.invalid"}); err == nil { // NewRemote does not connect
		t.Error("plain HTTP beyond loopback was taken")
	}
}
