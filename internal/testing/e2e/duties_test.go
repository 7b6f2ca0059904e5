package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/internal/tools/chain"
)

// The experiment of the Alea-BFT paper, while the chain forks to Gloas and finalizes.
func TestOperatorsAreKilledAndNothingIsMissed(t *testing.T) {
	onOneChain(t, setup{GloasEpoch: 2}, func(r *run) {
		r.Until(11)
		r.Nodes[1].Kill()
		r.Until(21)
		r.Nodes[1].Start()
		r.Nodes[1].AwaitReady()
		r.Nodes[2].Kill()
		report := r.Perfect(0, max(31, r.Slot()+8))
		requireEveryKind(r, report)
		requireFinality(r, report)
		requirePaid(r, report)
		if report.Preparations != r.Validators || report.AttestationSubscriptions != r.Validators || report.SyncSubscriptions == 0 || report.ProposerPreferences == 0 {
			r.Errorf("the chain was not told all that it needs ahead of time: %+v", report)
		}
	})
}

func requireEveryKind(r *run, report *chain.Report) {
	for kind, tally := range report.Tallies() {
		if tally.Done == 0 {
			r.Errorf("no %s was done", kind)
		}
	}
}

func requireFinality(r *run, report *chain.Report) {
	if report.FinalizedEpoch == 0 {
		r.Errorf("the chain has not finalized by slot %d", report.CurrentSlot)
	}
}

func requirePaid(r *run, report *chain.Report) {
	if report.Block.Done == 0 || report.FeeRecipients[feeRecipient] != report.Block.Done {
		r.Errorf("%d blocks paid %v", report.Block.Done, report.FeeRecipients)
	}
}

func (r *run) faultAll(faults chain.Faults) {
	for endpoint := range r.URLs {
		r.Fault(endpoint, faults)
	}
}

// New keys, the other kind of authentication and the other mode, with builders and blobs; then
// the quorum is lost and comes back.
func TestNewKeysThroughALostQuorum(t *testing.T) {
	s := setup{NewKeys: true, Validators: 16, House: 4, Auth: "bls", Mode: "paper", GloasEpoch: 1, Flags: []string{"--builder", "--graffiti", "from the test"}}
	onOneChain(t, s, func(r *run) {
		r.faultAll(chain.Faults{Builder: true, Blobs: 2})
		r.Until(5.9)
		r.faultAll(chain.Faults{Blobs: 2}) // the builder offers nothing more
		report := r.Perfect(0, 9)
		requirePaid(r, report)
		if report.Registrations != r.Validators || report.Blinded == 0 || report.Blinded == report.Block.Done ||
			report.Blobs != 2*report.Block.Done || report.Graffiti["from the test"] != report.Block.Done {
			r.Errorf("want builders' and local blocks, with blobs and graffiti: %+v", report)
		}

		r.Nodes[2].Kill()
		r.Nodes[3].Stop()
		lost := r.Slot() + 1
		r.NothingSigned(lost, lost+1)
		if status, why := r.Nodes[0].Get("/readyz"); status != http.StatusServiceUnavailable || !strings.Contains(why, "quorum") {
			r.Errorf("/readyz without a quorum: %d %s", status, why)
		}
		if status, _ := r.Nodes[0].Get("/livez"); status != http.StatusOK {
			r.Errorf("/livez without a quorum: %d", status)
		}
		r.Nodes[2].Start()
		r.Nodes[2].AwaitReady()
		back := r.Slot() + 1
		r.Perfect(back, back+1)
	})
}

func TestFourEpochs(t *testing.T) {
	long(t)
	for name, s := range map[string]setup{
		"hmac fast": {}, "hmac paper": {Mode: "paper"}, "bls fast": {Auth: "bls"}, "bls paper": {Auth: "bls", Mode: "paper"},
		"seven operators": {Operators: 7},
	} {
		t.Run(name, func(t *testing.T) {
			onEachChain(t, s, func(r *run) { requireFinality(r, r.Perfect(0, 31)) })
		})
	}
}

func TestMainnetPresetAcrossTheFork(t *testing.T) {
	long(t)
	onEachChain(t, setup{Preset: chain.Mainnet, GloasEpoch: 1}, func(r *run) { requireEveryKind(r, r.Perfect(0, 47)) })
}

func TestSyncCommitteeChanges(t *testing.T) {
	long(t)
	onEachChain(t, setup{GloasEpoch: 8}, func(r *run) { requireEveryKind(r, r.Perfect(0, 135)) })
}

func TestBuilderAcrossTheFork(t *testing.T) {
	long(t)
	onEachChain(t, setup{GloasEpoch: 2, Flags: []string{"--builder"}}, func(r *run) {
		r.faultAll(chain.Faults{Builder: true})
		r.Until(8)
		r.Nodes[0].Kill()
		report := r.Perfect(0, 31)
		if requirePaid(r, report); report.Blinded == 0 || report.Registrations != r.Validators {
			r.Errorf("%d blocks from builders, and %d registrations", report.Blinded, report.Registrations)
		}
	})
}

func TestFullBlobsAcrossTheFork(t *testing.T) {
	long(t)
	const blobs = 21
	onEachChain(t, setup{GloasEpoch: 1, House: 8, SlotTime: 4 * time.Second}, func(r *run) {
		r.faultAll(chain.Faults{Blobs: blobs})
		r.Until(4.9)
		r.Nodes[3].Kill()
		report := r.Perfect(0, 13)
		if requireEveryKind(r, report); report.Blobs != blobs*report.Block.Done {
			r.Errorf("%d blocks had %d blobs", report.Block.Done, report.Blobs)
		}
	})
}
