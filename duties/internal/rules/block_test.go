package rules

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/attestantio/go-eth2-client/api"
	apifulu "github.com/attestantio/go-eth2-client/api/v1/fulu"
	"github.com/attestantio/go-eth2-client/spec/bellatrix"
	"github.com/attestantio/go-eth2-client/spec/capella"
	"github.com/attestantio/go-eth2-client/spec/deneb"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth"
	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
	"github.com/alea-dv/dvnode/internal/bft/quorum"
)

func TestClaimedBlockMustFollowFromItsParent(t *testing.T) {
	rule := Block{
		Spec: mainnet(t), Slot: 5, Proposer: 7, Randao: phase0.BLSSignature{9},
		Payees: []bellatrix.ExecutionAddress{{1}},
	}
	changed := func(change func(*deneb.ExecutionPayload)) *Candidate {
		c, _ := rule.Decode(ethtest.FuluBlock(t, rule.Spec, 5, rule.Payees[0]))
		signed, _ := c.Signed(phase0.BLSSignature{}, eth.Blobs{})
		block := signed.Fulu.SignedBlock.Message
		change(block.Body.ExecutionPayload)
		encoded, _, _ := rule.Spec.EncodeFuluProposal(
			&api.VersionedProposal{Fulu: &apifulu.BlockContents{Block: block}})
		c, err := rule.Decode(encoded)
		if err != nil {
			t.Fatal(err)
		}
		return c
	}
	own := changed(func(*deneb.ExecutionPayload) {})
	parent := own.Header.ParentRoot
	for name, change := range map[string]func(*deneb.ExecutionPayload){
		"parent hash": func(p *deneb.ExecutionPayload) { p.ParentHash[0]++ },
		"number":      func(p *deneb.ExecutionPayload) { p.BlockNumber++ },
		"timestamp":   func(p *deneb.ExecutionPayload) { p.Timestamp++ },
		"RANDAO":      func(p *deneb.ExecutionPayload) { p.PrevRandao[0]++ },
		"base fee":    func(p *deneb.ExecutionPayload) { p.BaseFeePerGas.AddUint64(p.BaseFeePerGas, 1) },
		"withdrawals": func(p *deneb.ExecutionPayload) { p.Withdrawals = append(p.Withdrawals, &capella.Withdrawal{}) },
	} {
		block := changed(change).Block
		if _, doubted := errors.AsType[NotYet](rule.Claimed(block, parent, 1, own)); !doubted {
			t.Errorf("another %s is not doubted", name)
		}
		if err := rule.Claimed(block, parent, 1, nil); err != nil {
			t.Errorf("another %s, with nothing to compare it with: %v", name, err)
		}
	}
	other := changed(func(p *deneb.ExecutionPayload) { p.BlockHash[0]++; p.GasLimit++ }).Block
	if rule.Claimed(other, parent, 1, own) != nil || rule.Claimed(other, phase0.Root{0xff}, 1, own) == nil {
		t.Error("a block must be accepted on the parent that it has, and on no other")
	}
}

func TestShortchangedMeansLessThanHalfAndNoTrifle(t *testing.T) {
	const eth = 1_000_000_000
	if !Shortchanged(eth, eth/2-1) || Shortchanged(eth, eth/2) || Shortchanged(eth/100, 0) || Shortchanged(0, eth) {
		t.Fail()
	}
}

// Each letter is an operator: c chooses, r races, l is linked and has not announced, and - is down.
func TestPlan(t *testing.T) {
	for operators, want := range map[string]string{
		"cccc": "choose", "clll": "choose", "cc--": "choose", "rrrr": "race", "rlll": "race",
		"cccr": "choose", "ccrr": "race", "ccr-": "race", "ccrl": "wait", "crrl": "race",
		"cccccrr": "choose", "ccccrr-": "race", "cccrrll": "wait",
	} {
		plan, blinded := Plan{Group: quorum.Group(len(operators))}, Plan{Group: quorum.Group(len(operators))}
		var linked quorum.Set
		for i, letter := range operators {
			if letter != '-' {
				linked.Add(i)
			}
			if slices.Contains([]rune("cr"), letter) {
				plan.Add(i, Announcement{Chooses: letter == 'c'})
				plan.Add(i, Announcement{Chooses: true}) // A second one does not count.
				blinded.Add(i, Announcement{LocalOnly: letter == 'r'})
			}
		}
		got := map[bool]string{true: "choose", false: "race"}[plan.Chooses()]
		if !plan.Settled(linked) {
			got = "wait"
		}
		if got != want || blinded.TakesBlinded() == strings.Contains(operators, "r") {
			t.Errorf("%s: %s, and blinded blocks are taken: %t", operators, got, blinded.TakesBlinded())
		}
	}
}
