package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/internal/userfile/useryaml"
)

const (
	dataDirName   = "data-dir"
	configName    = "config.yaml"
	maxConfigSize = 1 << 20

	refusedInConfig = "dvnode-refused-in-config"
)

// configure fills the flags that the command line left out: from the
// environment, and then from the data directory's config.yaml.
func configure(cmd *cobra.Command) error {
	for _, flag := range settable(cmd) {
		variable := "DVNODE_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
		if value := os.Getenv(variable); value != "" && !flag.Changed {
			if err := setFlag(flag, value); err != nil {
				return fmt.Errorf("%s: %w", variable, err)
			}
		}
	}
	dataDir := cmd.Flags().Lookup(dataDirName)
	if dataDir == nil || dataDir.Value.String() == "" {
		return nil
	}
	path := filepath.Join(dataDir.Value.String(), configName)
	text, err := userfile.Read(path, maxConfigSize)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return checkNotMisnamed(dataDir.Value.String())
	} else if err != nil {
		return err
	}
	if err := applyConfig(cmd, text); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// checkNotMisnamed keeps settings from being passed over in silence.
func checkNotMisnamed(dataDir string) error {
	entries, _ := os.ReadDir(dataDir) // The command says what is wrong with the folder.
	for _, entry := range entries {
		if slices.Contains([]string{configName, "config.yml", "config.yaml.txt"}, strings.ToLower(entry.Name())) {
			return fmt.Errorf("%s is not read; make it a file named %s",
				filepath.Join(dataDir, entry.Name()), configName)
		}
	}
	return nil
}

// notInConfig makes config.yaml refuse flags that would look there like settings of the running node.
func notInConfig(cmd *cobra.Command, reason string, names ...string) {
	for _, name := range names {
		cobra.CheckErr(cmd.Flags().SetAnnotation(name, refusedInConfig, []string{reason}))
	}
}

func yesFlag(cmd *cobra.Command, yes *bool) {
	cmd.Flags().BoolVar(yes, "yes", false, "do not ask for confirmation")
	notInConfig(cmd, "what cannot be undone is confirmed each time", "yes")
}

func settable(cmd *cobra.Command) []*pflag.Flag {
	var flags []*pflag.Flag
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if _, builtIn := flag.Annotations[cobra.FlagSetByCobraAnnotation]; !builtIn {
			flags = append(flags, flag)
		}
	})
	return flags
}

// applyConfig accepts the flags of every command that reads the file, and
// applies those of cmd.
func applyConfig(cmd *cobra.Command, text []byte) error {
	pairs, err := parseConfig(text)
	if err != nil {
		return err
	}
	known := map[string][]string{} // with the reason, if the file must not have the key
	walk(cmd.Root(), func(other *cobra.Command) {
		if other.Flags().Lookup(dataDirName) != nil {
			for _, flag := range settable(other) {
				known[flag.Name] = append(known[flag.Name], flag.Annotations[refusedInConfig]...)
			}
		}
	})
	seen := map[string]bool{}
	for i := 0; i+1 < len(pairs); i += 2 {
		key, value := pairs[i], pairs[i+1]
		name := flagName(key)
		switch reasons, isKnown := known[name]; {
		case !isKnown:
			return fmt.Errorf("line %d has the unknown key %.40q; keys are the flags' names, as in 'dvnode run --help'",
				key.Line, key.Value)
		case len(reasons) > 0:
			return fmt.Errorf("line %d sets %s, which has no place in this file: %s", key.Line, name, reasons[0])
		case seen[name]:
			return fmt.Errorf("line %d sets %s a second time; keep one", key.Line, name)
		}
		seen[name] = true
		if name == dataDirName && !sameFolder(value.Value, cmd.Flag(name).Value.String()) {
			return fmt.Errorf("line %d names another data directory than the one that this file is in; remove it",
				key.Line)
		}
		if flag := cmd.Flags().Lookup(name); flag != nil && !flag.Changed {
			if err := setFromYAML(flag, value); err != nil {
				return fmt.Errorf("line %d, %s: %w", key.Line, name, err)
			}
		}
	}
	return nil
}

// flagName returns the flag that a key stands for, however it is spelt.
func flagName(key *yaml.Node) string {
	return strings.TrimPrefix(strings.ReplaceAll(strings.ToLower(strings.TrimSpace(key.Value)), "_", "-"), "--")
}

func sameFolder(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// lineStart is what comes before a value, where text copied from a web page has no-break spaces.
var lineStart = regexp.MustCompile(`(?m)^[ \x{a0}]*(-|[\w-]+:)?[ \x{a0}]*`)

// parseConfig returns keys and values in turn. They stay as typed, where
// decoding would turn 0x00000001 into 1 and a graffiti of 1.10 into 1.1.
func parseConfig(text []byte) ([]*yaml.Node, error) {
	text = lineStart.ReplaceAllFunc(text, func(start []byte) []byte {
		return bytes.ReplaceAll(start, []byte("\u00a0"), []byte(" "))
	})
	tops, err := useryaml.Parse(text)
	if errors.Is(err, useryaml.ErrLimit) {
		return nil, fmt.Errorf("%w; write each value once", err)
	} else if err != nil {
		return nil, fmt.Errorf("this is not valid YAML (%w); write one 'key: value' a line, indent with spaces, "+
			"and quote a value that has brackets or colons", err)
	}
	var pairs []*yaml.Node
	for _, top := range tops {
		if top.Kind != yaml.MappingNode && top.Tag != "!!null" {
			return nil, fmt.Errorf("line %d is not of the form 'key: value'", top.Line)
		}
		pairs = append(pairs, top.Content...)
	}
	return pairs, nil
}

func setFromYAML(flag *pflag.Flag, value *yaml.Node) error {
	value = cmp.Or(value.Alias, value)
	items := []*yaml.Node{value}
	if kind := flag.Value.Type(); (kind == "stringSlice" || kind == "stringArray") && value.Kind == yaml.SequenceNode {
		items = value.Content
	}
	for _, item := range items {
		item = cmp.Or(item.Alias, item)
		if item.Kind != yaml.ScalarNode {
			return errors.New("this must be a single value; put it in quotes if it has brackets or colons")
		}
		if item.Tag == "!!null" {
			continue
		}
		if err := setFlag(flag, item.Value); err != nil {
			return err
		}
	}
	return nil
}

func setFlag(flag *pflag.Flag, value string) error {
	value = strings.TrimSpace(value)
	if flag.Value.Type() == "bool" {
		switch strings.ToLower(value) {
		case "true", "yes", "on", "1":
			value = "true"
		case "false", "no", "off", "0":
			value = "false"
		default:
			return fmt.Errorf("%.40q is neither true nor false", value)
		}
	}
	err := flag.Value.Set(value)
	flag.Changed = err == nil
	return err
}
