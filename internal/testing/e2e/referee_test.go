package e2e

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

const newRecipient = "0x1111111111111111111111111111111111111111"

// allDoneBut reports whether the chain has accepted every kind of duty but some.
func allDoneBut(report *chain.Report, others ...string) bool {
	for kind, tally := range report.Tallies() {
		if !slices.Contains(others, kind) && (tally.Done == 0 || tally.Included != nil && *tally.Included == 0) {
			return false
		}
	}
	return true
}

// The referee accepts every kind of message that a cluster sends, in both forks. Without one, the built-in chain does.
func TestEveryMessageIsAccepted(t *testing.T) {
	inParallel(t)
	const fork = 16
	// After the exit, the referee still needs a validator for each of an epoch's eight slots.
	s := setup{
		Referee: os.Getenv("DVNODE_REFEREE") != "", Validators: 7, House: 2, GloasEpoch: fork / 8,
		Edit:  func(c *chain.Config) { c.SyncSeats = new(2) },
		Flags: []string{"--builder", "--graffiti", "from the flag"},
	}
	play(t, s, func(r *run) {
		r.FaultAll(chain.Faults{Builder: true, Blobs: 1})
		r.StartAll()
		r.Await(0, "a builder's block is accepted", func(report *chain.Report) bool { return report.Blinded > 0 })
		r.FaultAll(chain.Faults{Blobs: 1})
		for _, n := range r.Nodes[:3] {
			n.Do("exit", "--yes", "--validator", r.chainValidators()[0].PublicKey.String())
			n.Do("settings", "approve", "--yes", "--fee-recipient", newRecipient)
		}

		r.Await(fork, "every duty of Gloas is accepted", func(report *chain.Report) bool {
			return allDoneBut(report) && report.FeeRecipients[newRecipient] > 0 && report.ExitsIncluded == 1
		})
		fulu := r.Report(0, fork-1)
		if blocks := fulu.Block.Done; !allDoneBut(fulu, "payload_attestation", "envelope") ||
			fulu.Blinded == 0 || fulu.Blinded == blocks || fulu.Blobs != blocks ||
			fulu.Graffiti["from the flag"] != blocks {
			r.Errorf("want every duty of Fulu, and builders' and local blocks with blobs and graffiti: %+v", fulu)
		}
		if fulu.Registrations != r.Validators || fulu.Preparations != r.Validators ||
			fulu.AttestationSubscriptions == 0 || fulu.SyncSubscriptions == 0 || fulu.ProposerPreferences == 0 {
			r.Errorf("the chain was not told all that it needs ahead of time: %+v", fulu)
		}
		// On a real clock a message can come too late. Nothing else may be wrong with it.
		late := regexp.MustCompile(`is not the current slot|is too old|has already begun`)
		if wrong := slices.DeleteFunc(fulu.RejectedReasons, late.MatchString); len(wrong) > 0 {
			r.Errorf("the chain rejected:\n%s", strings.Join(wrong, "\n"))
		}
	})
}
