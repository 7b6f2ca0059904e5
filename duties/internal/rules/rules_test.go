package rules

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/gloas"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
)

func mainnet(t testing.TB) *eth.Spec { return ethtest.Spec(t, time.Now(), ethtest.Values()) }

// viewOf is operator 0's view among four. The proposals are those of operators 1, 2 and so on.
func viewOf[V any](answer Answer, own V, proposals ...V) View[V] {
	view := View[V]{Group: 4, Answer: answer, Own: own}
	for i, value := range proposals {
		view.Proposals = append(view.Proposals, Proposal[V]{From: i + 1, Value: value})
	}
	return view
}

// verdict is "yes", "no", or "wait" with what can end the wait.
func verdict(err error) string {
	doubt, notYet := errors.AsType[NotYet](err)
	switch {
	case err == nil:
		return "yes"
	case !notYet:
		return "no"
	case doubt.AskAgain:
		return "wait, ask again"
	case doubt.Verify:
		return "wait, verify"
	case doubt.Until > 0:
		return "wait until " + doubt.Until.String()
	}
	return "wait"
}

// voteIn names a head, and the roots of the checkpoints that begin the epoch before and this one.
func voteIn(epoch phase0.Epoch, head, source, target byte) attestationData {
	return &phase0.AttestationData{
		Slot: phase0.Slot(32 * epoch), BeaconBlockRoot: phase0.Root{head},
		Source: &phase0.Checkpoint{Epoch: epoch - 1, Root: phase0.Root{source}},
		Target: &phase0.Checkpoint{Epoch: epoch, Root: phase0.Root{target}},
	}
}

func TestAttestationSourceNeedsTheOwnBeaconNodeOrAQuorum(t *testing.T) {
	v, otherHead, otherSource := voteIn(5, 1, 4, 5), voteIn(5, 2, 4, 5), voteIn(5, 1, 9, 5)
	lastEpoch, otherChain := voteIn(4, 1, 3, 4), voteIn(4, 1, 3, 9)
	unjustified := voteIn(4, 1, 3, 3)
	unjustified.Source = v.Source
	adopted := viewOf(Failed, nil, v, v)
	adopted.Proposals = append(adopted.Proposals, Proposal[attestationData]{From: 0, Value: v})
	for name, c := range map[string]struct {
		view    View[attestationData]
		earlier attestationData
		want    string
	}{
		"the own has it":                       {viewOf(Given, otherHead, v), nil, "yes"},
		"the own has another":                  {viewOf(Given, otherSource, v), nil, "wait"},
		"the own has another, f+1 have it":     {viewOf(Given, otherSource, v, v), nil, "wait, ask again"},
		"the own has another, all others this": {viewOf(Given, otherSource, v, v, v), otherHead, "wait, ask again"},
		"the own is awaited, q have it":        {viewOf(Awaited, nil, v, v, v), nil, "wait"},
		"the own is late, f+1 have it":         {viewOf(Late, nil, v, otherHead), nil, "wait"},
		"the own is late, q have it":           {viewOf(Late, nil, v, otherHead, v), nil, "yes"},
		"the own failed, f+1 have it":          {viewOf(Failed, nil, v, v, otherSource), nil, "wait"},
		"what was adopted is no opinion":       {adopted, nil, "wait"},
		"named in this epoch":                  {viewOf(Awaited, nil, v, v), otherHead, "yes"},
		"named in this epoch, only one has it": {viewOf(Failed, nil, v), otherHead, "wait"},
		"another was named in this epoch":      {viewOf(Failed, nil, v, v), otherSource, "wait"},
		"named in the last epoch, own awaited": {viewOf(Awaited, nil, v, v), unjustified, "wait"},
		"named in the last epoch, own late":    {viewOf(Late, nil, v, v), unjustified, "yes"},
		"the last target, own late":            {viewOf(Late, nil, v, v), lastEpoch, "wait"},
		"the last target, own failed":          {viewOf(Failed, nil, v, v), lastEpoch, "yes"},
		"the last target of another chain":     {viewOf(Failed, nil, v, v), otherChain, "wait"},
	} {
		rule := Attestation{Spec: mainnet(t), Slot: v.Slot, Earlier: c.earlier}
		if err := rule.Validate(v, c.view); verdict(err) != c.want {
			t.Errorf("%s: got %s (%v), want %s", name, verdict(err), err, c.want)
		}
	}
	if err := (Attestation{Spec: mainnet(t), Slot: v.Slot + 1}).Validate(v, viewOf(Given, v)); verdict(err) != "no" {
		t.Errorf("data for another slot: %v", err)
	}
}

func TestAttestationHeadNeedsWitnessesUntilItSettles(t *testing.T) {
	v, other := voteIn(5, 1, 4, 5), voteIn(5, 2, 4, 5)
	for name, c := range map[string]struct {
		view View[attestationData]
		now  time.Duration
		want string
	}{
		"the own view":    {viewOf(Given, v, v), 0, "yes"},
		"a lone view":     {viewOf(Given, other, v, other), 5 * time.Second, "wait until 5.9996s"},
		"f+1 share it":    {viewOf(Given, other, v, v), 0, "yes"},
		"any view, later": {viewOf(Given, other, v), 6 * time.Second, "yes"},
	} {
		err := Attestation{Spec: mainnet(t), Slot: v.Slot}.Support(c.view.Proposals[0], c.view, c.now)
		if verdict(err) != c.want {
			t.Errorf("%s: got %s, want %s", name, verdict(err), c.want)
		}
	}
}

func TestOneOperatorCannotInventAPayloadAttestation(t *testing.T) {
	rule := PayloadAttestation{Spec: mainnet(t), Slot: ethtest.GloasSlot}
	present := &gloas.PayloadAttestationData{Slot: rule.Slot, PayloadPresent: true}
	absent := &gloas.PayloadAttestationData{Slot: rule.Slot}
	for name, c := range map[string]struct {
		view View[payloadData]
		now  time.Duration
		want string
	}{
		"nobody else has the block": {viewOf(Failed, nil, present), 11 * time.Second, "wait"},
		"f+1 have it":               {viewOf(Failed, nil, present, present), 0, "yes"},
		"the own view":              {viewOf(Given, present, present), 0, "yes"},
		"a lone view":               {viewOf(Given, absent, present), 8 * time.Second, "wait until 9s"},
		"a lone view, when due":     {viewOf(Given, absent, present), 9 * time.Second, "yes"},
	} {
		if got := verdict(rule.Support(c.view.Proposals[0], c.view, c.now)); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
	if rule.Validate(present, View[payloadData]{}) != nil ||
		rule.Validate(&gloas.PayloadAttestationData{Slot: 1}, View[payloadData]{}) == nil {
		t.Error("the slot is not what is checked")
	}
}

func TestBlockMustBeOursAndPayUs(t *testing.T) {
	rule := Block{
		Spec: mainnet(t), Slot: 5, Proposer: 7, Randao: phase0.BLSSignature{9},
		Payees: []bellatrix.ExecutionAddress{{1}, {2}},
	}
	for _, c := range []struct {
		change  func(*eth.Block)
		builder bool
		want    string
	}{
		{func(*eth.Block) {}, false, ""},
		{func(b *eth.Block) { b.FeeRecipient[0] = 2 }, false, ""},
		{func(b *eth.Block) { b.FeeRecipient = nil }, true, ""},
		{func(b *eth.Block) { b.FeeRecipient = nil }, false, "--builder"},
		{func(b *eth.Block) { b.FeeRecipient[0] = 3 }, true, "it pays 0x03"},
		{func(b *eth.Block) { b.Header.ProposerIndex++ }, false, "proposer"},
		{func(b *eth.Block) { b.Randao[0]++ }, false, "RANDAO"},
	} {
		block, err := rule.Decode(ethtest.FuluBlock(t, rule.Spec, 5, rule.Payees[0]))
		if err != nil {
			t.Fatal(err)
		}
		c.change(block.Block)
		rule.Builder = c.builder
		err = rule.Validate(block, View[*Candidate]{})
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func TestPeersBlockWaitsForTheOwnAndLongerOnAnotherParent(t *testing.T) {
	on := func(parent byte, heldUntil time.Duration) *Candidate {
		header := &phase0.BeaconBlockHeader{ParentRoot: phase0.Root{parent}}
		return &Candidate{Block: &eth.Block{Header: header}, HeldUntil: heldUntil}
	}
	b, other, held := on(1, 0), on(2, 0), on(2, 3*time.Second)
	for name, c := range map[string]struct {
		view View[*Candidate]
		head byte
		now  time.Duration
		want string
	}{
		"before the own":            {viewOf(Awaited, nil, b), 1, 0, "wait until 1s"},
		"once the own has come":     {viewOf(Given, b, b), 2, 0, "yes"},
		"once the own has failed":   {viewOf(Failed, nil, b), 1, 0, "yes"},
		"the own is late":           {viewOf(Awaited, nil, b), 1, time.Second, "yes"},
		"late, with no known head":  {viewOf(Awaited, nil, b), 0, time.Second, "yes"},
		"late, with another head":   {viewOf(Awaited, nil, b), 2, time.Second, "wait until 2s"},
		"the own has another head":  {viewOf(Given, other, b), 1, 0, "wait until 2s"},
		"any parent, later":         {viewOf(Given, other, b), 1, 2 * time.Second, "yes"},
		"f+1 have that other head":  {viewOf(Given, other, b, b), 2, 0, "yes"},
		"the own is behind":         {viewOf(Given, held, b), 2, 0, "yes"},
		"a block that is held back": {viewOf(Given, held, held), 2, 2 * time.Second, "wait until 3s"},
	} {
		err := Block{Spec: mainnet(t), Head: phase0.Root{c.head}}.Support(c.view.Proposals[0], c.view, c.now)
		if verdict(err) != c.want {
			t.Errorf("%s: got %s, want %s", name, verdict(err), c.want)
		}
	}
}
