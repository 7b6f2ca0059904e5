package ops

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/signer/slashing"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

const combinedHistoryName = "slashing-history.json"

// CombineConfig describes how to turn a cluster back into ordinary keystores.
type CombineConfig struct {
	// DataDirs are those of at least a threshold of operators.
	DataDirs []string
	// SharesPasswordFiles unlock the directories that are locked, in any order.
	SharesPasswordFiles []string
	// PasswordFile has the password for the new keystores. Without it, a random one is written beside each.
	PasswordFile string
	// Out is a folder that is absent or empty.
	Out     string
	Console cli.Console
}

// Combine rebuilds the validators' whole keys, and writes them with the merged
// slashing history. The directories' shares are retired before the keys appear.
// If it is killed in between, running it again finishes the job.
func Combine(ctx context.Context, config CombineConfig) error {
	holders, err := gather(config.DataDirs)
	defer holders.close()
	if err != nil {
		return err
	}
	c := holders[0].member.Cluster
	out, err := safefile.NewDir(config.Out)
	if err != nil {
		return err
	}
	defer out.Discard()
	password, kdf := rand.Text(), keystore.PBKDF2
	if config.PasswordFile != "" {
		kdf = keystore.Scrypt
		if password, err = datadir.ReadChosenPassword(config.PasswordFile); err != nil {
			return err
		}
	}
	history, err := holders.history()
	if err != nil {
		return err
	}
	secrets, err := holders.recoverKeys(ctx, config)
	if err != nil {
		return err
	}
	writer, err := keystore.NewWriter(password, kdf)
	if err != nil {
		return err
	}
	err = cli.Each(ctx, config.Console.Err, "Writing keystores", len(secrets), func(v int) error {
		name := filepath.Join(out.Aside(), fmt.Sprint("keystore-", v))
		err := os.WriteFile(name+".json", writer.Encrypt(secrets[v], c.Validators[v].PublicKey), 0o600)
		if err == nil && config.PasswordFile == "" {
			err = os.WriteFile(name+".txt", []byte(password), 0o600)
		}
		return err
	})
	if err == nil {
		err = os.WriteFile(filepath.Join(out.Aside(), combinedHistoryName), history.Interchange(), 0o600)
	}
	if err == nil {
		err = safefile.SyncTree(out.Aside()) // so that a full disk shows before anything is retired
	}
	if err != nil {
		return out.Explain(err)
	}
	if err := holders.retire(); err != nil {
		return err
	}
	if err := out.Commit(combinedHistoryName); err != nil {
		return fmt.Errorf("the shares are retired, so run this command again once this is mended: %w", err)
	}
	holders.report(config, history)
	return nil
}

// holder is one operator's locked data directory.
type holder struct {
	dir     *datadir.Dir
	member  *datadir.Member
	retired bool // by an earlier combine
}

type holders []holder

// gather locks enough directories of one cluster. Close them even if it fails.
func gather(paths []string) (all holders, err error) {
	for _, path := range paths {
		identity, err := datadir.ReadIdentity(path)
		if err != nil {
			return all, err
		}
		for _, earlier := range all {
			if earlier.dir.Identity.Public() == identity.Public() {
				return all, fmt.Errorf("%s and %s are the same operator's; name each operator's directory once",
					earlier.dir.Path, path)
			}
		}
		dir, err := datadir.Lock(path)
		if err != nil {
			return all, err
		}
		all = append(all, holder{dir: dir})
		h := &all[len(all)-1]
		if h.member, err = dir.Member(); err != nil {
			return all, err
		}
		first := all[0].member
		if h.member.Cluster.Hash != first.Cluster.Hash {
			return all, fmt.Errorf("%s and %s have different cluster files, so their shares do not combine; "+
				"name directories of one cluster, from the same reshare", first.Path, path)
		}
		h.member.Cluster = first.Cluster // one copy in memory
		if by, _ := h.member.Retired(); by == datadir.Combined {
			h.retired = true
		} else if err := h.member.CheckNotRetired(); err != nil {
			return all, err
		}
	}
	if len(all) == 0 {
		return all, errors.New("name the operators' data directories, " +
			"as in 'dvnode combine --out keys node0 node1 node2'")
	}
	if c := all[0].member.Cluster; len(all) < c.Threshold() {
		return all, fmt.Errorf("it takes the shares of %d of the %d operators to rebuild the keys, "+
			"and these are of %d; add more data directories",
			c.Threshold(), len(c.Operators), len(all))
	}
	return all, nil
}

func (all holders) close() {
	for _, h := range all {
		h.dir.Close()
	}
}

// history is complete, because every signature took a quorum, and any two quorums overlap.
func (all holders) history() (slashing.History, error) {
	var merged slashing.History
	for _, h := range all {
		history, err := h.dir.Export(h.member.Cluster)
		if err == nil {
			err = merged.Merge(history)
		}
		if err != nil {
			return merged, fmt.Errorf("cannot take the slashing history of %s: %w", h.dir.Path, err)
		}
	}
	return merged, nil
}

func (all holders) recoverKeys(ctx context.Context, config CombineConfig) ([]tbls.SecretKey, error) {
	shares := make([][]tbls.SecretKey, len(all))
	for i, h := range all {
		var err error
		if shares[i], err = h.readShares(ctx, config); err != nil {
			return nil, err
		}
	}
	validators := all[0].member.Cluster.Validators
	secrets := make([]tbls.SecretKey, len(validators))
	return secrets, cli.Each(ctx, config.Console.Err, "Combining shares", len(secrets), func(v int) (err error) {
		byOperator := make(map[int]tbls.SecretKey, len(all))
		for i, h := range all {
			byOperator[h.member.Self] = shares[i][v]
		}
		if secrets[v], err = tbls.Recover(byOperator); err != nil || secrets[v].PublicKey() != validators[v].PublicKey {
			return fmt.Errorf("the shares of validator %s do not give its key; try other operators' directories",
				validators[v].PublicKey)
		}
		return nil
	})
}

func (h holder) readShares(ctx context.Context, config CombineConfig) (shares []tbls.SecretKey, err error) {
	files := config.SharesPasswordFiles
	if len(files) == 0 {
		files = []string{""}
	}
	for _, file := range files {
		shares, err = h.member.ReadShares(ctx, datadir.Options{PasswordFile: file, Progress: config.Console.Err})
		if !errors.Is(err, keystore.ErrPassword) {
			break
		}
	}
	return shares, err
}

// retire marks all the directories, or leaves them as they were.
func (all holders) retire() error {
	for i, h := range all {
		if err := h.dir.Retire(h.member, datadir.Combined); err != nil {
			for _, marked := range all[:i] {
				if !marked.retired {
					err = errors.Join(err, marked.dir.Reinstate(marked.member))
				}
			}
			return err
		}
	}
	return nil
}

func (all holders) report(config CombineConfig, history slashing.History) {
	c, console := all[0].member.Cluster, config.Console
	cli.Printf(console, "Wrote %s to %s, and retired the shares in %d data directories.\n",
		status.Count(len(c.Validators), "keystore"), config.Out, len(all))
	if len(history.Validators) > 0 {
		cli.Printf(console, "Import %s into the validator client before it first starts.\n",
			filepath.Join(config.Out, combinedHistoryName))
	}
	if len(all) < len(c.Operators) {
		cli.Printf(console,
			"Too few operators are left to sign. Have them stop too, and never restore a backup of the cluster.\n")
	}
	if slices.ContainsFunc(all, func(h holder) bool { return h.retired }) {
		cli.Warn(console, "these shares were combined before; if those keystores were ever used, "+
			"this history lacks what they signed, and only one copy may run")
	}
}
