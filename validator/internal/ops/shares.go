package ops

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/signer/keystore"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
	"github.com/alea-dv/dvnode/validator/internal/status"
)

// SharesConfig describes an export of one operator's key shares.
type SharesConfig struct {
	DataDir string
	// SharesPasswordFile opens shares that are locked.
	SharesPasswordFile string
	// Out is a folder that is absent or empty.
	Out     string
	Console cli.Console
}

// ExportShares writes the operator's key shares for its validator client, each as keystore-N.json with its
// password in keystore-N.txt. It changes nothing in the data directory, and the node may be running.
func ExportShares(ctx context.Context, config SharesConfig) error {
	member, err := datadir.Inspect(config.DataDir)
	if err != nil {
		return err
	}
	if err := member.CheckNotRetired(); err != nil {
		return err
	}
	out, err := safefile.NewDir(config.Out)
	if err != nil {
		return err
	}
	defer out.Discard()
	options := datadir.Options{PasswordFile: config.SharesPasswordFile, Progress: config.Console.Err}
	shares, err := member.ReadShares(ctx, options)
	if err != nil {
		return err
	}
	password, public := rand.Text(), member.PublicShares()
	writer, err := keystore.NewWriter(password, keystore.PBKDF2)
	if err != nil {
		return err
	}
	err = cli.Each(ctx, config.Console.Err, "Writing keystores", len(shares), func(v int) error {
		name := filepath.Join(out.Aside(), fmt.Sprint("keystore-", v))
		if err := os.WriteFile(name+".json", writer.Encrypt(shares[v], public[v]), 0o600); err != nil {
			return err
		}
		return os.WriteFile(name+".txt", []byte(password), 0o600)
	})
	if err != nil {
		return out.Explain(err)
	}
	if err := out.Commit(); err != nil {
		return err
	}
	cli.Printf(config.Console, "Wrote %s to %s. All have the same password, which lies beside each.\n"+
		"Import them into your validator client, delete the folder, and run dvnode with --validator-api.\n",
		status.Count(len(shares), "key share"), config.Out)
	return nil
}
