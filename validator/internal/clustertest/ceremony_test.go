package clustertest_test

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"
	"golang.org/x/sync/errgroup"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/ops"
)

func recordOf(c *clustertest.Cluster, o *clustertest.Operator) string {
	record, err := ops.Identity(ops.IdentityConfig{
		DataDir: o.Config.DataDir, Name: o.String(), Addresses: []string{o.Address},
	})
	c.Check(err)
	return record
}

func ceremonyOf(cmd clustertest.Command, file string) ops.CeremonyConfig {
	return ops.CeremonyConfig{DataDir: cmd.Dir, File: file, Yes: true, Console: cmd.Console}
}

// together has several operators run a command at once.
func together(c *clustertest.Cluster, operators []*clustertest.Operator, command func(clustertest.Command) error) {
	c.Helper()
	var all errgroup.Group
	for _, o := range operators {
		all.Go(func() error {
			_, err := o.Try(command)
			return err
		})
	}
	c.Check(all.Wait())
}

// byCeremony makes new keys with `dvnode dkg`, and takes the chain's validators from their deposit data.
func byCeremony(c *clustertest.Cluster) {
	definition := ops.DefinitionConfig{
		Terms:      ops.Terms{Network: c.Setup.Preset.Network(), FeeRecipient: clustertest.FeeRecipient},
		Validators: c.Setup.Validators, Deposit: ops.Deposit{WithdrawalAddress: clustertest.FeeRecipient},
		Out: filepath.Join(c.TempDir(), "definition.json"),
	}
	for i := range c.Setup.Operators {
		c.Operators = append(c.Operators, c.Newcomer(i))
		definition.Operators = append(definition.Operators, recordOf(c, c.Operators[i]))
	}
	c.Check(ops.CreateDefinition(definition))
	together(c, c.Operators, func(cmd clustertest.Command) error {
		return ops.DKG(cmd.Ctx, ceremonyOf(cmd, definition.Out))
	})

	text, err := os.ReadFile(filepath.Join(c.Operators[0].Config.DataDir, datadir.DepositDataName))
	c.Check(err)
	var deposits []struct{ Pubkey string }
	c.Check(json.Unmarshal(text, &deposits))
	for _, deposit := range deposits {
		key, err := hex.DecodeString(deposit.Pubkey)
		c.Check(err)
		c.Validators = append(c.Validators, chain.Validator{PublicKey: phase0.BLSPubKey(key)})
	}
}

func TestCeremonyThenReshare(t *testing.T) {
	t.Parallel()
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 6, House: 2, Create: byCeremony}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		stay, newcomer := c.Operators[:3:3], c.Newcomer(3)
		plan := ops.PlanConfig{
			DataDir: stay[0].Config.DataDir, Remove: []string{c.Operators[3].String()},
			Add: []string{recordOf(c, newcomer)},
			Out: filepath.Join(c.TempDir(), "plan.json"),
		}
		c.Check(ops.PlanReshare(plan))
		reshare := func(cmd clustertest.Command) error { return ops.Reshare(cmd.Ctx, ceremonyOf(cmd, plan.Out)) }
		if _, err := stay[0].Try(reshare); err == nil {
			c.Fatalf("a reshare ran beside a running node")
		} else {
			c.Says(err.Error(), "in use")
		}
		before := c.Perfect(0, 3)
		requirePaid(c, before)

		for _, o := range stay { // The one that leaves keeps running, and takes no part.
			o.Stop()
		}
		together(c, append(stay, newcomer), reshare)
		exported, err := ops.ExportSlashing(newcomer.Config.DataDir)
		c.Check(err)
		history, err := slashing.ParseInterchange(exported)
		c.Check(err)
		attested := 0
		for _, marks := range history.Validators {
			if marks.Attested {
				attested++
			}
		}
		if attested < before.Attestation.Done {
			c.Errorf("the newcomer knows of %d validators' attestations, and %d attested",
				attested, before.Attestation.Done)
		}

		// Without operator 2, there is no quorum but with the newcomer.
		startAll([]*clustertest.Operator{stay[0], stay[1], newcomer})
		newcomer.AwaitReady()
		requirePaid(c, c.Perfect(c.Slot()+2, c.Slot()+5))
	})
}
