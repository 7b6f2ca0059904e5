package ops

import (
	"context"
	"fmt"
	"slices"

	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/keyfolder"
)

const maxNotes = 20

// bringKeys opens the keys to split, after reading their history, which is quicker to refuse.
func bringKeys(ctx context.Context, config ClusterConfig, network cluster.Network) (secrets []tbls.SecretKey, history slashing.History, err error) {
	folder, err := keyfolder.Scan(ctx, config.SplitKeys)
	if err != nil {
		return nil, history, err
	}
	if err := cluster.CheckSize(config.Operators, folder.Len()); err != nil {
		return nil, history, err
	}
	history.GenesisValidatorsRoot = network.GenesisValidatorsRoot()
	for _, path := range slices.Concat(config.SlashingHistory, folder.Histories) {
		more, err := slashing.ReadInterchange(path)
		if err != nil {
			return nil, history, err
		}
		if err := history.Merge(more); err != nil {
			return nil, history, fmt.Errorf("cannot use %s: %w", path, err)
		}
	}
	if secrets, err = folder.Open(ctx, config.PasswordFile, config.Console.Err); err != nil {
		return nil, history, err
	}
	for i, note := range folder.Notes {
		if i == maxNotes {
			cli.Warn(config.Console, fmt.Sprintf("and %d more such notes; check the number of validators", len(folder.Notes)-i))
			break
		}
		cli.Warn(config.Console, note)
	}
	return secrets, history, nil
}
