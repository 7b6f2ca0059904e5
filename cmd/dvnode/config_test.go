package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// settingsAfter runs a command with a flag of each kind, and returns their values.
func settingsAfter(t testing.TB, config string, args ...string) (string, error) {
	var dataDir string
	probe := &cobra.Command{Use: "probe", Run: func(*cobra.Command, []string) {}}
	dataDirFlag(probe, &dataDir)
	text := probe.Flags().String("some-text", "default", "")
	list := probe.Flags().StringSlice("list", []string{"default"}, "")
	toggle := probe.Flags().Bool("toggle", true, "")
	number := probe.Flags().Int("number", 1, "")
	probe.Flags().String("once", "", "")
	notInConfig(probe, "give it each time", "once")

	readAsTyped(probe)

	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, configName), []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	root := newRootCommand()
	root.AddCommand(probe)
	root.SetOut(io.Discard)
	root.SetArgs(append([]string{"probe", "--data-dir", dir}, args...))
	err := root.Execute()
	return fmt.Sprintf("%s %q %t %d", *text, *list, *toggle, *number), err
}

func TestFlagsBeatTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	t.Setenv("DVNODE_SOME_TEXT", "variable")
	t.Setenv("DVNODE_LIST", "a,b")
	t.Setenv("DVNODE_NUMBER", "")
	got, err := settingsAfter(t, "some-text: file\nlist: [file]\nnumber: 3\n", "--some-text", "flag")
	if want := `flag ["a" "b"] true 3`; err != nil || got != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}

func TestFlagsAsPeopleTypeThem(t *testing.T) {
	got, err := settingsAfter(t, "", "--number", "010", "--list", "a\r\nb, c,")
	if want := `default ["a" "b" "c"] true 10`; err != nil || got != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}

func TestConfigAsPeopleWriteIt(t *testing.T) {
	const defaults = `default ["default"] true 1`
	for config, want := range map[string]string{
		"":                                       defaults,
		"# nothing yet\n---\n":                   defaults,
		"some-text:\nname: another command's":    defaults,
		"some-text: 0x00000001":                  `0x00000001 ["default"] true 1`,
		"some-text: 1.10":                        `1.10 ["default"] true 1`,
		"\uFEFFSome_Text: x\r\n--toggle: No\r\n": `x ["default"] false 1`,
		"list:\n  - a\n  - b\nnumber: '7'":       `default ["a" "b"] true 7`,
		"list: a,b\n---\ntoggle: off":            `default ["a" "b"] false 1`,
		"list:\n\u00a0-\u00a0a\nnumber:\u00a02":  `default ["a"] true 2`,
		"list: |\n  a,\n  b\n  c\n":              `default ["a" "b" "c"] true 1`,
		"number: 010":                            `default ["default"] true 10`,
	} {
		if got, err := settingsAfter(t, config); err != nil || got != want {
			t.Errorf("%q: got %s, %v; want %s", config, got, err, want)
		}
	}
	for config, want := range map[string]string{
		"number: 1\nnumbr: 2":      `line 2 has the unknown key "numbr"`,
		"validators: 2":            "unknown key",
		"once: x":                  "give it each time",
		"help: true":               "unknown key",
		"number: 1\nNumber: 2":     "a second time",
		"number: many":             "not a number",
		"toggle: maybe":            "neither true nor false",
		"some-text: [a]":           "single value",
		"number=1":                 "key: value",
		"list:\n\t- a":             "not valid YAML",
		"data-dir: /somewhere":     "another data directory",
		strings.Repeat("#", 2<<20): "limit of 1 MiB",
	} {
		if _, err := settingsAfter(t, config); err == nil || !strings.Contains(err.Error(), want) ||
			!strings.Contains(err.Error(), configName) {
			t.Errorf("%.40q: got %v, want %q", config, err, want)
		}
	}
}

func TestEveryCommandHasAnExample(t *testing.T) {
	walk(newRootCommand(), func(cmd *cobra.Command) {
		if cmd.Short == "" || !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s lacks a summary or an example", cmd.CommandPath())
		}
	})
}

func FuzzConfig(f *testing.F) {
	f.Add("some-text: &a x\nlist: [*a, b]\ntoggle: no\nnumber: 2\n")
	f.Fuzz(func(t *testing.T, config string) {
		if _, err := settingsAfter(t, config); err != nil && !strings.Contains(err.Error(), configName) {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}

func TestConfigCannotGrowThroughAliases(t *testing.T) {
	for _, config := range []string{
		"some-text: &a " + strings.Repeat("a,", 2_000) + "\nlist: [" + strings.Repeat("*a,", 2_000) + "]",
		"list: &a [*a]",
	} {
		if _, err := settingsAfter(t, config); err == nil || !strings.Contains(err.Error(), "its aliases repeat") {
			t.Errorf("%.20q: got %v", config, err)
		}
	}
}

func TestFlagWithOneValueIsNotGivenTwo(t *testing.T) {
	got, err := settingsAfter(t, "number: 3", "--number", "10", "--number=010", "--list=a", "--list=b", "--toggle",
		"--toggle")
	if want := `default ["a" "b"] true 10`; err != nil || got != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
	for _, args := range [][]string{
		{"--some-text=default", "--some-text=secret"}, {"--some-text=secret", "--some-text="},
		{"--number=1", "--number=2"}, {"--toggle", "--toggle=false"},
	} {
		_, err := settingsAfter(t, "", args...)
		name, _, _ := strings.Cut(args[1], "=")
		if err == nil || !strings.Contains(err.Error(), name+" is given twice") ||
			strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v", args, err)
		}
	}
}
