// Package promises holds the working tree to what the releases promised: that programs written
// against them keep working, and that a cluster can be upgraded one operator at a time.
package promises

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/testing/release"
)

//go:embed testdata
var records embed.FS

const (
	// Needs begins a trait that asks something of the user. Unlike others, it may go and must not come.
	Needs = "needs="
	// Record is the variable that makes [Surface.Keep] write the last release's record, if there is none.
	Record = "DVNODE_RECORD_PROMISES"
)

// Surface lists things that programs rely on, such as flags, each with its traits, such as
// "type=int". A trait has no spaces.
type Surface map[string][]string

// Add gives a thing more traits.
func (s Surface) Add(thing string, traits ...string) {
	s[thing] = slices.Compact(slices.Sorted(slices.Values(append(s[thing], traits...))))
}

// Keep fails the test for each thing or trait that a release had, and the surface lacks.
func (s Surface) Keep(t *testing.T, name string) {
	t.Helper()
	for _, commit := range release.Commits() {
		file := path.Join("testdata", commit[:7], name+".txt")
		record, err := records.ReadFile(file)
		if errors.Is(err, fs.ErrNotExist) && commit == release.Last() && os.Getenv(Record) != "" {
			file = filepath.Join(release.WorkingSource(t), "internal/testing/promises", file)
			err = errors.Join(os.MkdirAll(filepath.Dir(file), 0o755), os.WriteFile(file, []byte(s.String()), 0o644))
		}
		if err != nil {
			t.Fatalf("%v; CONTRIBUTING.md says how to record a release", err)
		}
		for _, broken := range s.Breaks(parse(string(record))) {
			t.Errorf("since release %.7s, %s", commit, broken)
		}
	}
}

// Breaks returns a sentence for each promise that the surface does not keep.
func (s Surface) Breaks(promised Surface) (broken []string) {
	for _, thing := range slices.Sorted(maps.Keys(promised)) {
		traits, exists := s[thing]
		if !exists {
			broken = append(broken, thing+" is gone")
			continue
		}
		for _, trait := range promised[thing] {
			if !strings.HasPrefix(trait, Needs) && !slices.Contains(traits, trait) {
				broken = append(broken, fmt.Sprintf("%s has lost %s, and has only %v", thing, trait, traits))
			}
		}
		for _, trait := range traits {
			if strings.HasPrefix(trait, Needs) && !slices.Contains(promised[thing], trait) {
				broken = append(broken, fmt.Sprintf("%s has gained %s", thing, trait))
			}
		}
	}
	return broken
}

// String has a line for each thing.
func (s Surface) String() string {
	var text strings.Builder
	for _, thing := range slices.Sorted(maps.Keys(s)) {
		fmt.Fprintln(&text, strings.TrimSpace(thing+": "+strings.Join(s[thing], " ")))
	}
	return text.String()
}

func parse(record string) Surface {
	s := Surface{}
	for line := range strings.Lines(record) {
		thing, traits, _ := strings.Cut(line, ":")
		s.Add(thing, strings.Fields(traits)...)
	}
	return s
}
