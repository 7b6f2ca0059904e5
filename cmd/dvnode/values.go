package main

import (
	"errors"
	"fmt"
	"math/big"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// readAsTyped makes a command's numbers and lists mean what people mean by them, wherever they are set.
func readAsTyped(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		switch flag.Value.Type() {
		case "int", "uint64":
			flag.Value = decimal{flag.Value}
		case "stringSlice":
			flag.Value = list{flag.Value}
			if flag.DefValue == "[]" {
				flag.DefValue = "" // or --help would show it
			}
		}
		if kind := flag.Value.Type(); kind != "list" && !strings.HasSuffix(kind, "Slice") && kind != "stringArray" {
			flag.Value = &single{Value: flag.Value}
			if flag.DefValue == "0s" {
				flag.DefValue = "0" // or --help would show it
			}
		}
	})
}

var errGivenTwice = errors.New("it takes one value")

// single refuses a second value that differs from the first. By itself, pflag keeps the last.
type single struct {
	pflag.Value
	given bool
}

func (s *single) Set(text string) error {
	first := s.String()
	if err := s.Value.Set(text); err != nil {
		return err
	}
	if s.given && s.String() != first {
		return errGivenTwice
	}
	s.given = true
	return nil
}

// decimal is a number in which a leading zero does not mean octal.
type decimal struct{ pflag.Value }

func (d decimal) Set(text string) error {
	n, isNumber := new(big.Int).SetString(strings.TrimSpace(text), 10)
	if !isNumber || d.Value.Set(n.String()) != nil {
		return fmt.Errorf("%.40q is not a number that this setting can take", text)
	}
	return nil
}

// list has commas or line ends between its items. By itself, pflag drops all lines but the first.
type list struct{ pflag.Value }

func (l list) Set(text string) error {
	var items []string
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return l.Value.Set(strings.Join(items, ","))
}
