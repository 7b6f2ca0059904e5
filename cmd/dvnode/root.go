package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/alea-dv/dvnode/internal/version"
	"github.com/alea-dv/dvnode/validator"
)

func newRootCommand() *cobra.Command {
	root := newGroup("dvnode", "A distributed Ethereum validator on Alea-BFT",
		newDevnetCommand(),
		newCreateCommand(),
		newIdentityCommand(),
		newDKGCommand(),
		newReshareCommand(),
		newExitCommand(),
		newDepositCommand(),
		newSettingsCommand(),
		newDoppelgangerCommand(),
		newLockCommand(),
		newUnlockCommand(),
		newSharesCommand(),
		newCombineCommand(),
		newSlashingCommand(),
		newBackupCommand(),
		newRestoreCommand(),
		newRunCommand(),
		newStatusCommand(),
		newDoctorCommand(),
		newBenchCommand(),
		newRelayCommand(),
		newVersionCommand(),
	)
	root.Long = `dvnode is a distributed Ethereum validator. Each operator runs it beside their
own beacon node, and together they act as validators whose keys nobody holds whole.

Every flag is also an environment variable (--data-dir is DVNODE_DATA_DIR) and a key
in the data directory's config.yaml, in that order of precedence. The file takes no
flag that confirms or selects a single action, such as --yes.`
	root.Example = `  dvnode devnet
  dvnode run --data-dir cluster/node0 --beacon localhost:5052`
	root.Version = version.String()
	root.SetVersionTemplate(versionLine())
	root.SilenceErrors = true
	root.SilenceUsage = true
	root.SetFlagErrorFunc(badFlag)
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := configure(cmd); err != nil {
			return err
		}
		return checkRequired(cmd)
	}
	walk(root, func(cmd *cobra.Command) {
		if cmd.Args == nil {
			cmd.Args = noArguments
		}
		readAsTyped(cmd)
	})
	return root
}

// newGroup returns a command that only holds others.
func newGroup(name, short string, commands ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{
		Use:                        name,
		Short:                      short,
		SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
				return fmt.Errorf("there is no command %q; did you mean %q?", args[0], similar[0])
			}
			return seeHelp(cmd, fmt.Errorf("there is no command %q", args[0]))
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	group.AddCommand(commands...)
	var examples []string
	for _, command := range commands {
		first, _, _ := strings.Cut(command.Example, "\n\n")
		examples = append(examples, first)
	}
	group.Example = strings.Join(examples, "\n")
	return group
}

func walk(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, child := range cmd.Commands() {
		walk(child, visit)
	}
}

func seeHelp(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w; see '%s --help'", err, cmd.CommandPath())
}

// badFlag leaves out what follows a mistyped flag's name, which may be a URL with credentials.
func badFlag(cmd *cobra.Command, err error) error {
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok && errors.Is(err, errGivenTwice) {
		return fmt.Errorf("--%s is given twice with different values, and takes one; keep one", invalid.GetFlag().Name)
	}
	_, unknown := errors.AsType[*pflag.NotExistError](err)
	_, malformed := errors.AsType[*pflag.InvalidSyntaxError](err)
	if unknown || malformed {
		text, _, _ := strings.Cut(err.Error(), "=")
		err = errors.New(text)
	}
	return seeHelp(cmd, err)
}

// noArguments does not quote the argument, which may be a URL with credentials.
func noArguments(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	return seeHelp(cmd, fmt.Errorf("%s takes only flags, with lists written as a,b and switches as --flag=false",
		cmd.Name()))
}

// dataDirFlag adds the required --data-dir, which also makes the command read config.yaml.
func dataDirFlag(cmd *cobra.Command, into *string) {
	cmd.Flags().StringVar(into, dataDirName, "", "this operator's data directory, such as cluster/node0")
	cobra.CheckErr(cmd.MarkFlagDirname(dataDirName))
	require(cmd, dataDirName)
}

// require marks flags that need a value, from any of the three sources.
func require(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		cobra.CheckErr(cmd.MarkFlagRequired(name))
		cmd.Flags().Lookup(name).Usage += " (required)"
	}
}

const requiredUnless = "required-unless"

// requireUnless is require for flags that are needed only if none of the others is given.
func requireUnless(cmd *cobra.Command, others []string, names ...string) {
	for _, name := range names {
		cobra.CheckErr(cmd.Flags().SetAnnotation(name, requiredUnless, others))
		cmd.Flags().Lookup(name).Usage += " (required without --" + strings.Join(others, " or --") + ")"
	}
}

func checkRequired(cmd *cobra.Command) error {
	var missing []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		_, required := flag.Annotations[cobra.BashCompOneRequiredFlag]
		if unless, ok := flag.Annotations[requiredUnless]; ok {
			required = !slices.ContainsFunc(unless, cmd.Flags().Changed)
		}
		if required && (!flag.Changed || flag.Value.String() == "") {
			missing = append(missing, "--"+flag.Name)
		}
	})
	if len(missing) == 0 {
		return nil
	}
	return seeHelp(cmd, fmt.Errorf("%s needs %s", cmd.Name(), strings.Join(missing, " and ")))
}

// choices offers a flag's values to shell completion.
func choices(cmd *cobra.Command, name string, values ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name,
		cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)))
}

// sharesPasswordFlag adds --shares-password-file, for commands that open or write shares.
func sharesPasswordFlag(cmd *cobra.Command, into *string) {
	cmd.Flags().StringVar(into, "shares-password-file", "", "`file` with the password that the shares are locked with")
}

func console(cmd *cobra.Command) validator.Console {
	return validator.Console{Out: cmd.OutOrStdout(), Err: cmd.ErrOrStderr()}
}
