// Package cli is how a command talks to its user: results, notes, prompts, progress and flag errors.
package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"

	"golang.org/x/term"
)

// Console is where a command speaks to its user. A nil writer discards.
// It is public as validator.Console, so it has no methods.
type Console struct {
	// Out gets results.
	Out io.Writer
	// Err gets warnings, and progress bars if it is a terminal.
	Err io.Writer
}

// Printf writes a result.
func Printf(c Console, format string, args ...any) {
	if c.Out != nil {
		fmt.Fprintf(c.Out, format, args...)
	}
}

// Warn writes a note, which is a sentence without its full stop.
func Warn(c Console, message string) {
	if c.Err != nil {
		fmt.Fprintf(c.Err, "Note: %s.\n", printable(message))
	}
}

// printable keeps a file's name from steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

// Tell writes text that is not a result, such as a question.
func Tell(c Console, text string) {
	if c.Err != nil {
		_, _ = io.WriteString(c.Err, text)
	}
}

// Say writes a line of progress, in place of any bar that is showing.
func Say(c Console, line string) {
	if isTerminal(c.Err) {
		Tell(c, "\r\x1b[K")
	}
	Tell(c, printable(line)+"\n")
}

// WantsColor reports whether out is a terminal whose user has not turned colors off.
func WantsColor(out io.Writer) bool {
	return isTerminal(out) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
}

func isTerminal(out io.Writer) bool {
	file, ok := out.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
