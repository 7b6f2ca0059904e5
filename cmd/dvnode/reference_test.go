package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var update = flag.Bool("update", false, "rewrite docs/commands.md")

const referenceHead = `# Commands

Every command and flag, as ` + "`--help`" + ` gives them. [configuration.md](configuration.md) says how to set
flags in the environment or in a file.

<!-- Written by: go test ./cmd/dvnode -run TestCommandReference -update -->
`

func TestCommandReference(t *testing.T) {
	const path = "../../docs/commands.md"
	want := referenceHead
	walk(newRootCommand(), func(cmd *cobra.Command) {
		if cmd.Hidden || cmd.HasSubCommands() && !cmd.HasAvailableLocalFlags() || cmd == cmd.Root() {
			return
		}
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		want += describeCommand(cmd)
	})
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("docs/commands.md is out of date (%v); run: go test ./cmd/dvnode -run TestCommandReference -update",
			err)
	}
}

func describeCommand(cmd *cobra.Command) string {
	example := strings.ReplaceAll("\n"+cmd.Example, "\n  ", "\n")
	text := fmt.Sprintf("\n## %s\n\n%s.\n\n```sh%s\n```\n", cmd.CommandPath(), cmd.Short, example)
	var rows []string
	for _, f := range settable(cmd) {
		if f.Hidden {
			continue
		}
		value, usage := pflag.UnquoteUsage(f)
		preset := "`" + f.DefValue + "`"
		if slices.Contains([]string{"", "[]", "false", "0", "0s"}, f.DefValue) {
			preset = ""
		}
		cells := []string{"`" + strings.TrimSpace("--"+f.Name+" "+value) + "`", preset, usage}
		for i := range cells {
			cells[i] = strings.ReplaceAll(cells[i], "|", `\|`)
		}
		rows = append(rows, "| "+strings.Join(cells, " | ")+" |\n")
	}
	if len(rows) > 0 {
		text += "\n| Flag | Default | Meaning |\n|---|---|---|\n" + strings.Join(rows, "")
	}
	return text
}
