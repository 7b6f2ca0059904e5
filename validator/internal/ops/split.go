package ops

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/validator/internal/approval"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/keyfolder"
)

// bringKeys opens the keys to split, after reading their history, which is quicker to refuse.
func (d *dealer) bringKeys(ctx context.Context) error {
	config, settings := d.config, &d.cluster.Settings
	folder, err := keyfolder.Scan(ctx, config.SplitKeys)
	if err != nil {
		return err
	}
	if err := folder.CheckNotCharons(); err != nil {
		return err
	}
	if err := cluster.CheckSize(config.Operators, folder.Len()); err != nil {
		return err
	}
	histories := slices.Concat(config.SlashingHistory, folder.Histories)
	chain := d.cluster.Network.GenesisValidatorsRoot()
	if d.history, err = readHistories(histories, chain, config.Console); err != nil {
		return err
	}
	keys, err := folder.Open(ctx, config.PasswordFile, config.Console.Err)
	if err != nil {
		return err
	}
	if err := cluster.CheckSize(config.Operators, len(keys)); err != nil {
		return err
	}
	for _, key := range keys {
		d.secrets = append(d.secrets, key.Secret)
	}
	if settings.Overrides, err = folder.Overrides(keys, *settings); err != nil {
		return err
	}
	if err := (&approval.Change{Replaces: settings.Timestamp, Settings: *settings}).CheckSize(); err != nil {
		return fmt.Errorf("the validators cannot keep the fee recipients that they have in %s: %w, "+
			"or split them into several clusters", config.SplitKeys, err)
	}
	for _, note := range folder.Notes {
		cli.Warn(config.Console, note)
	}
	return nil
}

// readHistories merges files of slashing history, and folders of them, such as Teku's slashprotection.
// They must be of one chain, which is the given one unless that is zero.
func readHistories(paths []string, chain phase0.Root, console cli.Console) (slashing.History, error) {
	files, err := filesIn(paths)
	if err != nil {
		return slashing.History{}, err
	}
	history := slashing.History{GenesisValidatorsRoot: chain}
	var chainless slashing.History
	var chainlessFiles []string
	for _, file := range files {
		more, err := slashing.ReadInterchange(file)
		into := &history
		if errors.Is(err, slashing.ErrNoChain) {
			into, chainlessFiles = &chainless, append(chainlessFiles, file)
		} else if err != nil {
			return slashing.History{}, err
		}
		if err := into.Merge(more); err != nil {
			return slashing.History{}, fmt.Errorf("cannot use %s: %w", file, err)
		}
	}
	if len(chainlessFiles) == 0 {
		return history, nil
	}
	// To take another chain's history can only make the validators refuse more.
	chainless.GenesisValidatorsRoot = history.GenesisValidatorsRoot
	if history.GenesisValidatorsRoot == (phase0.Root{}) {
		return slashing.History{}, fmt.Errorf("%s is slashing history without a genesis validators root, as Teku may "+
			"write it, and this network's is not known yet; add the root to the file", chainlessFiles[0])
	}
	for _, file := range chainlessFiles {
		cli.Warn(console, file+" names no chain, and is taken to be of this cluster's")
	}
	err = history.Merge(chainless)
	return history, err
}

// filesIn puts a folder's files in its place.
func filesIn(paths []string) (files []string, err error) {
	for _, path := range paths {
		if info, err := os.Stat(path); err != nil || !info.IsDir() {
			files = append(files, path) // Reading it says what is wrong.
			continue
		}
		entries, err := os.ReadDir(path)
		if err != nil {
			return nil, fmt.Errorf("cannot read %s: %w", path, errors.Unwrap(err))
		}
		entries = slices.DeleteFunc(entries, func(e os.DirEntry) bool { return strings.HasPrefix(e.Name(), ".") })
		if len(entries) == 0 {
			return nil, fmt.Errorf("the folder %s holds no slashing history; name the exported file", path)
		}
		for _, entry := range entries {
			files = append(files, filepath.Join(path, entry.Name()))
		}
	}
	return files, nil
}
