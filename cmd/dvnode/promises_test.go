package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/alea-dv/dvnode/internal/testing/promises"
)

func TestPromisedCommands(t *testing.T) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "DVNODE_") && name != promises.Record {
			t.Setenv(name, "")
		}
	}
	root, surface := newRootCommand(), promises.Surface{}
	root.InitDefaultCompletionCmd()
	walk(root, func(cmd *cobra.Command) {
		path := cmd.CommandPath()
		for count, trait := range []string{"no-argument", "one-argument"} {
			if cmd.ValidateArgs(make([]string, count)) == nil {
				surface.Add(path, trait)
			}
		}
		cmd.InitDefaultHelpFlag()
		cmd.InitDefaultVersionFlag()
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			thing := path + " --" + flag.Name
			preset := strings.ReplaceAll(flag.Value.String(), " ", "%20")
			surface.Add(thing, "type="+flag.Value.Type(), "default="+preset)
			if flag.Shorthand != "" {
				surface.Add(thing, "shorthand="+flag.Shorthand)
			}
			if _, required := flag.Annotations[cobra.BashCompOneRequiredFlag]; required {
				surface.Add(path, promises.Needs+flag.Name)
			}
			surface.Add(thing, otherSources(t, path, flag)...)
		})
	})
	surface.Keep(t, "commands")
}

// otherSources tries to set a flag from the environment and from config.yaml, and returns what worked.
func otherSources(t *testing.T, path string, flag *pflag.Flag) (traits []string) {
	value := flag.Value.String()
	if strings.HasPrefix(flag.Value.Type(), "string") {
		value = "text"
	} else if flag.Name == "without" {
		value = "leader-prediction"
	}
	takes := func(dataDir string) bool {
		cmd, _, err := newRootCommand().Find(strings.Fields(path)[1:])
		if err != nil || dataDir != "" && cmd.Flags().Set(dataDirName, dataDir) != nil {
			return false
		}
		return configure(cmd) == nil && cmd.Flags().Changed(flag.Name)
	}

	variable := "DVNODE_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
	t.Setenv(variable, value)
	if takes("") {
		traits = append(traits, "env="+variable)
	}
	t.Setenv(variable, "")

	dataDir := t.TempDir()
	if flag.Name == dataDirName {
		value = dataDir
	}
	if err := os.WriteFile(filepath.Join(dataDir, "config.yaml"), []byte(flag.Name+": "+value), 0o600); err != nil {
		t.Fatal(err)
	}
	if takes(dataDir) {
		traits = append(traits, "config-key")
	}
	return traits
}
