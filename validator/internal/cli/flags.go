package cli

import (
	"fmt"
	"slices"
)

// FlagError names the flag whose value caused err, which may be nil.
func FlagError(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("--%s: %w", name, err)
}

// ParseEach parses a flag's values, and leaves out what is given twice.
func ParseEach[T comparable](flag string, texts []string, parse func(string) (T, error)) ([]T, error) {
	var values []T
	for _, text := range texts {
		value, err := parse(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", flag, err)
		}
		if !slices.Contains(values, value) {
			values = append(values, value)
		}
	}
	return values, nil
}
