package validator

import (
	"fmt"
	"io"
	"strings"
	"unicode"
)

// Console is where a command speaks to its user. A nil writer discards.
type Console struct {
	// Out gets results.
	Out io.Writer
	// Err gets warnings, and progress bars if it is a terminal.
	Err io.Writer
}

func (c Console) printf(format string, args ...any) {
	if c.Out != nil {
		fmt.Fprintf(c.Out, format, args...)
	}
}

func (c Console) warn(message string) {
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
