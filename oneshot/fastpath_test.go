package oneshot

import (
	"testing"

	"github.com/alea-dv/dvnode/internal/bft/wire"
)

func TestRule1EchoesNothingBeforeItHasProposed(t *testing.T) {
	p := agreeing(t).proposals("a", 0).proposals("b", 1).proposals("c", 2).later().says(wire.Echo, "")
	p.propose("a").later().says(wire.Echo, "0a 1b>1 2c>2")
}

func TestRule1EchoesNothingUntilAProposalDiffers(t *testing.T) {
	p := agreeing(t).propose("a").proposals("a", 0, 1).later().says(wire.Echo, "")
	p.proposals(invalid, 2).later().says(wire.Echo, "0a 1a>1")
}

func TestRule2EchoesAnotherValueOnlyOnceFPlus1Differ(t *testing.T) {
	p := agreeing(t).propose("a").proposals("b", 1).later().says(wire.Echo, "")
	p.proposals(invalid, 2).later().says(wire.Echo, "1b>1")
}

func TestRule3CommitsOnceOnQEqualProposals(t *testing.T) {
	p := agreeing(t).propose("a").proposals("a", 0, 1).says(wire.Commit, "")
	p.proposals("a", 2).says(wire.Commit, "a")
	p.proposals("a", 3).says(wire.Commit, "")
}

func TestRule3CommitsOnlyToAValidValue(t *testing.T) {
	p := agreeing(t)
	p.verdicts["a"] = NotYet
	p.propose("a").proposals("a", 0, 1, 2).says(wire.Commit, "")
	p.verdicts["a"] = Valid
	p.Recheck()
	p.after(0).says(wire.Commit, "a")
}

func TestRule3DoesNotCommitAfterEchoingAnotherValue(t *testing.T) {
	p := agreeing(t).propose("a").proposals("b", 1, 2).later().says(wire.Echo, "1b>1 2b>2")
	p.proposals("a", 0, 3, 4).says(wire.Commit, "")
}

func TestRule3CountsTheEchoForItsOwnBroadcast(t *testing.T) {
	p := agreeing(t).propose("b").proposals("a", 0).later().says(wire.Echo, "")
	p.proposals("a", 1, 2, 3).says(wire.Commit, "")
}

func TestRule3EchoesOnlyTheCommittedValue(t *testing.T) {
	p := agreeing(t).propose("a").proposals("a", 1, 2, 3).says(wire.Commit, "a")
	p.proposals("b", 0, 4).later().says(wire.Echo, "1a>1 2a>2 3a>3")
}

func TestRule4DecidesOnNProposals(t *testing.T) {
	p := agreeing(t).propose("a").proposals("a", 0, 1, 2, 3).decides("")
	if p.proposals("a", 4).decides("a one-step"); p.keys.Signatures+p.keys.Pairings != 0 {
		t.Errorf("it took cryptography: %+v", p.keys)
	}
}

func TestRule4DecidesOnQCommitsWhateverItsCheckSays(t *testing.T) {
	p := agreeing(t).proposals(invalid, 0).told(wire.Commit, invalid, 0, 1, 2).told(wire.Commit, "a", 3).decides("")
	p.told(wire.Commit, invalid, 3).decides("").told(wire.Commit, invalid, 4).decides("invalid commit")
}

func TestRule5AdoptsAValidValueOfFPlus1AsItsOnlyProposal(t *testing.T) {
	p := agreeing(t).proposals(invalid, 0, 1).proposals("b", 2).proposals("a", 3).later().says(wire.Send, "")
	p.proposals("a", 4).says(wire.Send, "5a")
	p.propose("c").says(wire.Send, "")
}

func TestRule5AdoptsTheFirstValidProposalAfterAbstaining(t *testing.T) {
	p := agreeing(t)
	p.Abstain()
	p.proposals(invalid, 0).says(wire.Send, "").proposals("b", 3).says(wire.Send, "5b")
}

func TestFastPathIsOffUnlessInputsUsuallyAgreeInFastMode(t *testing.T) {
	for _, p := range []*probe{newProbe(t, Fast, Options{}), newProbe(t, Paper, Options{UsuallyAgree: true})} {
		p.Abstain()
		p.proposals("a", 0, 1, 2, 3, 4).says(wire.Send, "").propose("a")
		p.told(wire.Commit, "a", 0, 1, 2, 3, 4).says(wire.Commit, "").decides("")
	}
}

func TestEchoesWaitOnlyWhileAQuorumMayYetCommit(t *testing.T) {
	p := agreeing(t).propose("a").proposals("b", 1, 2).says(wire.Echo, "")
	p.down.Add(3)
	p.after(0).says(wire.Echo, "")
	p.down.Add(4)
	p.after(0).says(wire.Echo, "1b>1 2b>2")
}
