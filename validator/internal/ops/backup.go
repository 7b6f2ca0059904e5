package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator/internal/backup"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

const (
	minBackupPassword = 12
	maxPasswordSize   = 64 << 10
)

// BackupConfig says what to back up.
type BackupConfig struct {
	DataDir string
	// Out is a file that does not exist, outside the data directory.
	Out string
	// PasswordFile has the backup's password. Without it, that is read from Answers.
	PasswordFile string
	Answers      io.Reader
	// SharesPasswordFile lets key shares that are locked be checked. They stay locked in the backup.
	SharesPasswordFile string
	Console            cli.Console
}

// Backup writes all that Restore needs to one encrypted file. The node may be running.
func Backup(ctx context.Context, config BackupConfig) error {
	return BackupWith(ctx, config, backup.Work)
}

// BackupWith lets a test choose a cheap key derivation.
func BackupWith(ctx context.Context, config BackupConfig, work int) error {
	member, err := datadir.Inspect(config.DataDir)
	if err != nil {
		return err
	}
	for _, path := range []string{config.Out, config.PasswordFile} {
		if path != "" && member.Holds(path) {
			return fmt.Errorf("%s is inside the data directory, and would be lost with it; keep it elsewhere", path)
		}
	}
	if _, err := os.Lstat(config.Out); err == nil {
		return fmt.Errorf("%s exists, and a backup is never overwritten; choose another name", config.Out)
	}
	note, err := checkKeys(ctx, member, config)
	if err != nil {
		return err
	}
	password, err := backupPassword(ctx, config.PasswordFile, config.Answers, config.Console, true)
	if err != nil {
		return err
	}
	names, err := member.BackupFiles()
	if err != nil {
		return err
	}
	packed, err := backup.Pack(ctx, config.DataDir, names, password, work)
	if err != nil {
		return err
	}
	// No lock is held, so a ceremony may have ended meanwhile.
	if now, err := datadir.Inspect(config.DataDir); err != nil || now.Cluster.Hash != member.Cluster.Hash {
		return cmp.Or(err, errors.New("the cluster changed during the backup; run it again"))
	}
	if err := cmp.Or(member.CheckNotRetired(), ctx.Err()); err != nil {
		return err
	}
	if err := safefile.Create(config.Out, packed, 0o600); err != nil {
		return err
	}
	cli.Printf(config.Console, "Backed up %s of cluster %s to %s.\nKeep it away from this machine and from the other "+
		"operators' backups, and make a new one after each ceremony.\n",
		member.Cluster.Operators[member.Self].Name, member.Cluster.Hash.Short(), config.Out)
	if note != "" {
		cli.Warn(config.Console, note)
	}
	return nil
}

// checkKeys refuses keys that could not sign once restored. The note says what else a restore will need.
func checkKeys(ctx context.Context, member *datadir.Member, config BackupConfig) (note string, err error) {
	if err := member.CheckNotRetired(); err != nil {
		return "", err
	}
	if _, err := member.ReadConsensusKey(); err != nil {
		return "", err
	}
	locked := datadir.Locked(member.Path)
	switch {
	case !member.HasShares():
		return "the data directory has no key shares, and so neither has the backup; " +
			"back up the remote signer or validator client that holds them", nil
	case locked && config.SharesPasswordFile == "":
		return "the key shares are locked, and were not checked; they stay locked, so keep their password too", nil
	case locked:
		note = "the key shares stay locked, so keep their password too"
	}
	options := datadir.Options{PasswordFile: config.SharesPasswordFile, Progress: config.Console.Err}
	_, err = member.ReadShares(ctx, options)
	return note, err
}

// backupPassword gives the same for a password however it was typed or saved.
func backupPassword(ctx context.Context, file string, answers io.Reader, c cli.Console, isNew bool) (string, error) {
	var text []byte
	var err error
	if file != "" {
		text, err = userfile.Read(file, maxPasswordSize)
	} else {
		var typed string
		if typed, err = cli.AskPassword(ctx, c, answers, isNew); err == nil {
			text, err = userfile.Decode([]byte(typed))
		}
	}
	switch password := norm.NFC.String(strings.TrimSpace(string(text))); {
	case err != nil:
		return "", err
	case password == "":
		return "", errors.New("a backup needs a password; type one, or give a --password-file that has one")
	case isNew && strings.Contains(password, "\n"):
		return "", fmt.Errorf("the password in %s has several lines, and could not be typed; keep one", file)
	case isNew && utf8.RuneCountInString(password) < minBackupPassword:
		return "", fmt.Errorf("the backup's password has fewer than %d characters; choose a longer one",
			minBackupPassword)
	default:
		return password, nil
	}
}
