package ops

import (
	"fmt"
	"time"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// ImportSlashing raises a stopped node's slashing protection to what an
// EIP-3076 file holds about its validators: all of it, or none.
func ImportSlashing(dataDir, file string, console cli.Console) error {
	return withCluster(dataDir, func(dir *datadir.Dir, c *cluster.Cluster) error {
		chain := c.Network.GenesisValidatorsRoot()
		if chain == (phase0.Root{}) {
			signed, _ := dir.Export(c) // It has the root of a network given by fork version, once the node has run.
			chain = signed.GenesisValidatorsRoot
		}
		all, err := readHistories([]string{file}, chain, console)
		if err != nil {
			return fmt.Errorf("nothing was imported: %w", err)
		}
		own := historyOf(c, all)
		if err := dir.Import(c.Network, own, time.Now()); err != nil {
			return fmt.Errorf("nothing was imported from %s: %w", file, err)
		}
		cli.Printf(console, "Imported the history of %d of the cluster's %s.\n",
			len(own.Validators), status.Count(len(c.Validators), "validator"))
		if others := len(all.Validators) - len(own.Validators); others > 0 {
			cli.Warn(console, fmt.Sprintf("passed over the history of %s outside this cluster",
				status.Count(others, "validator")))
		}
		return nil
	})
}

// ExportSlashing returns a stopped node's slashing protection as an EIP-3076 file.
func ExportSlashing(dataDir string) (file []byte, err error) {
	err = withCluster(dataDir, func(dir *datadir.Dir, c *cluster.Cluster) error {
		history, err := dir.Export(c)
		if err == nil {
			file = history.Interchange()
		}
		return err
	})
	return file, err
}

// RecoverSlashing makes a node safe to start whose slashing database was lost
// or is out of date, by refusing everything up to the end of the present epoch.
func RecoverSlashing(dataDir string, console cli.Console) error {
	return withCluster(dataDir, func(dir *datadir.Dir, c *cluster.Cluster) error {
		now := time.Now()
		damaged, err := dir.RecoverDatabase(c.Network, now)
		if err != nil {
			return err
		}
		if damaged != "" {
			cli.Warn(console, "the damaged database is kept as "+damaged)
		}
		cli.Printf(console, "The node is safe to start. It signs no block or attestation until the epoch of %s has "+
			"ended, and no attestation until the chain has justified the epoch before it.\n",
			now.UTC().Format("2006-01-02 15:04:05 UTC"))
		return nil
	})
}

func withCluster(dataDir string, work func(*datadir.Dir, *cluster.Cluster) error) error {
	dir, err := datadir.Lock(dataDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	member, err := dir.Member()
	if err != nil {
		return err
	}
	return work(dir, member.Cluster)
}

// historyOf returns the part of a history that is about the cluster's validators.
func historyOf(c *cluster.Cluster, all slashing.History) slashing.History {
	own := slashing.History{
		GenesisValidatorsRoot: all.GenesisValidatorsRoot, Validators: map[tbls.PublicKey]slashing.Watermarks{},
	}
	for _, validator := range c.Validators {
		if marks, ok := all.Validators[validator.PublicKey]; ok {
			own.Validators[validator.PublicKey] = marks
		}
	}
	return own
}
