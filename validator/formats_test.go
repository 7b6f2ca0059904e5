package validator

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/ceremony"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/doppelganger"
	"github.com/alea-dv/dvnode/validator/internal/monitor"
)

// withSamples runs a test on a copy of the samples, at a time after they were written.
func withSamples(t *testing.T, test func(t *testing.T, sample func(name string) string)) {
	dir := t.TempDir()
	succeed(t, os.CopyFS(dir, os.DirFS("testdata/formats")))
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)))
		test(t, func(name string) string { return filepath.Join(dir, name) })
	})
}

func TestVersion1OfACeremonysFilesOpens(t *testing.T) {
	withSamples(t, func(t *testing.T, sample func(string) string) {
		record, err := os.ReadFile(sample("record.txt"))
		succeed(t, err)
		operator, err := cluster.ParseRecord(string(record))
		succeed(t, err)
		definition, err := cluster.ReadDefinition(sample("definition.json"))
		succeed(t, err)
		if definition.Operators[0].Identity != operator.Identity || definition.Validators != 2 ||
			definition.Deposit.Gwei != 32e9 {
			t.Errorf("got %s", definition.Describe())
		}

		// This succeeds only if the plan, the journal and the cluster file still agree on their hashes.
		succeed(t, Reshare(t.Context(), CeremonyConfig{
			DataDir: sample("reshared"), File: sample("plan.json"), Finish: sample("reshared/cluster.json"), Yes: true,
			SharesPasswordFile: sample("password.txt"),
		}))
		node, err := datadir.Open(t.Context(), sample("reshared"),
			datadir.Options{PasswordFile: sample("password.txt")})
		succeed(t, err)
		succeed(t, node.Close())
		if node.Cluster.Hash.Short() != "7f20bb30227fa3f7" || node.Identity.Public() != operator.Identity {
			t.Errorf("opened as %s of %s", node.Identity, node.Cluster.Hash)
		}

		old := *node.Member
		old.Cluster, err = cluster.Read(sample("reshared/keys/" + node.Cluster.Previous.Short() + "/cluster.json"))
		succeed(t, err)
		if by, err := old.Retired(); by != datadir.Reshared {
			t.Errorf("the old shares are retired by %q, %v", by, err)
		}
	})
}

func TestVersion1OfARunningNodesFilesOpens(t *testing.T) {
	withSamples(t, func(t *testing.T, sample func(string) string) {
		dir := sample("split")
		node, err := datadir.Open(t.Context(), dir, datadir.Options{})
		succeed(t, err)
		succeed(t, node.Close())

		file, err := ExportSlashing(dir)
		succeed(t, err)
		history, err := slashing.ParseInterchange(file)
		succeed(t, err)
		if got := history.Validators[node.Cluster.Validators[0].PublicKey]; got != (slashing.Watermarks{Attested: true,
			Source: 4, Target: 6}) {
			t.Errorf("got watermarks %+v", got)
		}

		approvals, err := approval.Open(node.Member)
		succeed(t, err)
		if overrides := approvals.InForce().Overrides; len(overrides) != 1 || overrides[0].FeeRecipient[0] != 0x22 ||
			approvals.OwnChange() == nil || approvals.Approvers(approval.Exit, 0).Len() != 2 {
			t.Errorf("got %q, %q and %q",
				approvals.DescribeSettings(), approvals.DescribeChanges(), approvals.Describe(approval.Exit, []int{0}))
		}

		watch, err := doppelganger.New(doppelganger.Config{DataDir: dir, Operators: 4, Enabled: true})
		succeed(t, err)
		succeed(t, watch.Hold())

		ended, cancel := context.WithCancel(t.Context()) // so that the address is read and not dialled
		cancel()
		if _, err := monitor.Fetch(ended, dir); !errors.Is(err, context.Canceled) {
			t.Errorf("the monitor's notice: %v", err)
		}
	})
}

func TestVersion1OfStagedKeysAndOfASightingOpens(t *testing.T) {
	withSamples(t, func(t *testing.T, sample func(string) string) {
		dir, err := datadir.Lock(sample("staged"))
		succeed(t, err)
		defer dir.Close()
		staged, err := dir.Staged()
		if err != nil || len(staged) != 1 || staged[0].Cluster.Hash.Short() != "0b2a014ff46aed65" {
			t.Fatalf("staged are %v, %v", staged, err)
		}
		_, err = staged[0].ReadShares(t.Context(), datadir.Options{})
		succeed(t, err)

		if seen, err := doppelganger.Sighting(sample("sighted")); seen != "validator 7 and 1 other were live "+
			"elsewhere in epoch 3" {
			t.Errorf("the sighting is %q, %v", seen, err)
		}
	})
}

func TestEveryFileOfADataDirectoryHasASample(t *testing.T) {
	manual, err := os.ReadFile("../docs/formats.md")
	succeed(t, err)
	table, _, _ := strings.Cut(string(manual), "## The cluster file")
	rows := regexp.MustCompile("(?m)^\\| `(.*?)`").FindAllStringSubmatch(table, -1)
	if len(rows) == 0 {
		t.Fatal("docs/formats.md has no table of files")
	}
	for _, row := range rows {
		samples, _ := filepath.Glob("testdata/formats/*/" + strings.ReplaceAll(row[1], "HASH", "*"))
		if len(samples) == 0 && row[1] != "config.yaml" { // That one is the user's.
			t.Errorf("there is no sample of %s", row[1])
		}
	}
}

func succeed(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestABackupAndVersion2OfACeremonysFilesOpen(t *testing.T) {
	withSamples(t, func(t *testing.T, sample func(string) string) {
		dir := sample("restored")
		succeed(t, Restore(t.Context(), RestoreConfig{
			DataDir: dir, File: sample("pool/north.backup"), PasswordFile: sample("pool/password.txt"), Offline: true,
		}))
		// This succeeds only if the definition and the journal still give the hash and the deposit data that they did.
		succeed(t, DKG(t.Context(), CeremonyConfig{
			DataDir: dir, File: sample("pool/definition.json"), Finish: filepath.Join(dir, "cluster.json"), Yes: true,
		}))
		node, err := datadir.Open(t.Context(), dir, datadir.Options{})
		succeed(t, err)
		succeed(t, node.Close())
		plan, err := ceremony.ReadPlan(sample("pool/plan.json"))
		succeed(t, err)
		if plan.Previous.Hash != node.Cluster.Hash || len(plan.Deposits) != 2 || plan.Deposits[1].Gwei != 256e9 {
			t.Errorf("got %s", plan.Describe())
		}
	})
}
