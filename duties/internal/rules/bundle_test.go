package rules

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/attestantio/go-eth2-client/spec/altair"
	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/duties/internal/eth/ethtest"
)

type contribution = *altair.SyncCommitteeContribution

func contributions(t testing.TB) (Bundles[contribution], func(...contribution) *Bundle[contribution]) {
	rule := Bundles[contribution]{
		Spec: mainnet(t), Vote: &phase0.AttestationData{}, Committees: []uint64{1, 2}, Due: 4 * time.Second,
	}
	return rule, func(parts ...contribution) *Bundle[contribution] {
		bundle, err := rule.Bundle(parts...)
		if err != nil {
			t.Fatal(err)
		}
		return bundle
	}
}

func TestWhichBundleIsSupportedAndWhen(t *testing.T) {
	rule, bundle := contributions(t)
	v := ethtest.NewVoters()
	part := v.Contribution
	const own, later = 0b00011, "wait until 6s"
	one, two := part(1, own, own), part(2, own, own)
	seats := map[uint64][]phase0.ValidatorIndex{1: v.Seats, 2: v.Seats}
	for name, c := range map[string]struct {
		bundle *Bundle[contribution]
		seats  map[uint64][]phase0.ValidatorIndex
		want   string
	}{
		"the same votes":                 {bundle(two, one), nil, "yes"},
		"other votes":                    {bundle(one, part(2, 0b01110, 0b01110)), seats, "yes"},
		"a validator's other seat":       {bundle(one, part(2, 0b10010, 0b10010)), seats, "yes"},
		"another signature":              {bundle(one, part(2, own, 0b00111)), nil, "no"},
		"a vote that was not cast":       {bundle(part(1, 0b00111, own), two), seats, "no"},
		"a wrong voter":                  {bundle(one, part(2, 0b00111, 0b01011)), seats, "no"},
		"the other seat, wrongly signed": {bundle(one, part(2, 0b10010, 0b00010)), seats, "no"},
		"a seat that does not exist":     {bundle(one, part(2, 0b100011, own)), seats, "no"},
		"forged beside an unknown part":  {bundle(part(1, 0b00111, own), two, part(3, 1, 1)), seats, "no"},
		"a committee left out":           {bundle(two), seats, later},
		"the beacon node cannot tell":    {bundle(one, part(2, 0b01110, 0b01110)), nil, later},
		"only a committee of no use":     {bundle(part(3, 1, 1)), seats, "no"},
	} {
		view := viewOf(Given, bundle(one, two), c.bundle)
		p := view.Proposals[0]
		if verdict(rule.Support(p, view, rule.Due)) == "wait, verify" {
			p.Verified = true
			if _, p.Finding = Voters(c.bundle.Votes, view.Own.Votes, c.seats); p.Finding == nil {
				p.Finding = Genuine(c.bundle.Votes, view.Own.Votes, v.Root, c.seats, v.Keys)
			}
		}
		now, settled := verdict(rule.Support(p, view, rule.Due)), verdict(rule.Support(p, view, 6*time.Second))
		if now != c.want || (settled == "yes") != (c.want != "no") {
			t.Errorf("%s: got %s and later %s, want %s", name, now, settled, c.want)
		}
	}

	b := bundle(one, two)
	for want, view := range map[string]View[*Bundle[contribution]]{
		later: viewOf(Late, nil, b), "yes": viewOf(Late, nil, b, b),
	} {
		if got := verdict(rule.Support(view.Proposals[0], view, rule.Due)); got != want {
			t.Errorf("without own votes, %d proposals: got %s, want %s", len(view.Proposals), got, want)
		}
	}
}

func TestBundleHoldsOnlyVotesForTheDecidedData(t *testing.T) {
	rule, bundle := contributions(t)
	v := ethtest.NewVoters()
	one := bundle(v.Contribution(1, 1, 1)).encoded
	for name, encoded := range map[string][]byte{
		"empty": nil, "cut short": one[:50], "a committee twice": slices.Concat(one, one),
	} {
		if _, err := rule.Decode(encoded); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	for name, change := range map[string]func(contribution){
		"another slot": func(c contribution) { c.Slot++ },
		"another head": func(c contribution) { c.BeaconBlockRoot[0]++ },
		"no votes":     func(c contribution) { clear(c.AggregationBits) },
	} {
		part := v.Contribution(1, 1, 1)
		change(part)
		if _, err := rule.Bundle(part); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestBundleThatDiffersTooMuchIsNotLookedInto(t *testing.T) {
	const size = maxDifferences/8 + 1
	err := compare(Tally{0: {Bits: bytes.Repeat([]byte{255}, size)}}, Tally{0: {Bits: make([]byte, size)}}, false, nil)
	if verdict(err) != "wait" {
		t.Errorf("got %s (%v)", verdict(err), err)
	}
}

func FuzzDecodeBundle(f *testing.F) {
	rule, bundle := contributions(f)
	single := bundle(ethtest.NewVoters().Contribution(1, 1, 1)).encoded
	f.Add(single)
	f.Add([]byte{255, 255, 255, 255})
	f.Fuzz(func(t *testing.T, encoded []byte) {
		if b, err := rule.Decode(encoded); err == nil &&
			(len(b.Parts) == 0 || len(b.Parts)*len(single) != len(encoded)) {
			t.Errorf("%d parts from %d bytes", len(b.Parts), len(encoded))
		}
	})
}
