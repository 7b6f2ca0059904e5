package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/validator"
)

func newBackupCommand() *cobra.Command {
	var config validator.BackupConfig
	cmd := &cobra.Command{
		Use:   "backup",
		Short: "Write this operator's keys and settings to one encrypted file",
		Long: `Write all that 'dvnode restore' needs to one file, encrypted under a password of at
least 12 characters. The node may be running. Make a new backup after each ceremony.`,
		Example: "  dvnode backup --data-dir node --out north.backup",
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Answers, config.Console = cmd.InOrStdin(), console(cmd)
			return validator.Backup(cmd.Context(), config)
		},
	}
	dataDirFlag(cmd, &config.DataDir)
	cmd.Flags().StringVar(&config.Out, "out", "", "new `file` to write")
	backupPasswordFlag(cmd, &config.PasswordFile)
	sharesPasswordFlag(cmd, &config.SharesPasswordFile)
	require(cmd, "out")
	return cmd
}

func newRestoreCommand() *cobra.Command {
	var config validator.RestoreConfig
	var links validator.Links
	cmd := &cobra.Command{
		Use:   "restore --data-dir DIR FILE",
		Short: "Make a new data directory from a backup, safe to start",
		Long: `Unpack a backup into a new or empty folder, with slashing protection that covers what
the lost node signed. It asks the other operators, and refuses if the old node still
runs, if the cluster has been reshared since, or if this machine's clock is wrong.`,
		Example: "  dvnode restore --data-dir node north.backup",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return seeHelp(cmd, errors.New("name one file that 'dvnode backup' wrote"))
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			config.File, config.Answers, config.Console = args[0], cmd.InOrStdin(), console(cmd)
			config.Links = func(unpacked string) (validator.Links, error) {
				err := applyLinks(cmd, unpacked)
				return links, err
			}
			return validator.Restore(cmd.Context(), config)
		},
	}
	dataDirFlag(cmd, &config.DataDir)
	backupPasswordFlag(cmd, &config.PasswordFile)
	cmd.Flags().BoolVar(&config.Offline, "offline", false, "ask no other operator, and go by the clock alone")
	notInConfig(cmd, "it is a decision about one restore", "offline")
	linkFlags(cmd, &links)
	return cmd
}

func backupPasswordFlag(cmd *cobra.Command, into *string) {
	cmd.Flags().StringVar(into, "password-file", "", "`file` with the backup's password, which is otherwise asked for")
}

// applyLinks takes the other operators' addresses and the relays from the config.yaml in a backup.
func applyLinks(cmd *cobra.Command, unpacked string) error {
	text, err := userfile.Read(filepath.Join(unpacked, configName), maxConfigSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	pairs, parseErr := parseConfig(text)
	err = errors.Join(err, parseErr)
	for i := 0; i+1 < len(pairs) && err == nil; i += 2 {
		if name := flagName(pairs[i]); (name == "peer" || name == "relay") && !cmd.Flag(name).Changed {
			err = setFromYAML(cmd.Flag(name), pairs[i+1])
		}
	}
	if err != nil {
		return fmt.Errorf("cannot use the %s in the backup (%w); give --offline, and mend it afterwards",
			configName, err)
	}
	return nil
}
