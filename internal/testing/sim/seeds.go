package sim

import (
	"fmt"
	"io"
	"iter"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"testing"
)

// Replicas returns the size of the group for a seed. Small groups come up most: they run fastest,
// and the scheduler explores more of what they can do.
func Replicas(seed uint64) int {
	sizes := [...]int{4, 5, 4, 6, 4, 7, 4, 5, 4, 7, 10, 4, 5, 4, 6, 4, 7, 4, 13}
	return sizes[seed%uint64(len(sizes))]
}

// Seeds calls run with the seeds from 0 to count-1, or those that DVNODE_SEEDS gives: a count, or a
// range such as 17-17. The first that fails is run again, to show the end of its trace.
func Seeds(t *testing.T, count uint64, run func(seed uint64, trace io.Writer) error) {
	t.Helper()
	first, end, err := seedRange(os.Getenv("DVNODE_SEEDS"), count)
	if err != nil {
		t.Fatal(err)
	}
	for seed := first; seed < end; seed++ {
		if err := guard(seed, nil, run); err != nil {
			var trace strings.Builder
			_ = guard(seed, &trace, run)
			t.Fatalf("seed %d: %v\n%s\nTo see it all: DVNODE_SEEDS=%[1]d-%[1]d go test -run '^%[4]s$'",
				seed, err, abridge(trace.String(), end-first > 1), t.Name())
		}
	}
	t.Logf("%d seeds passed, from %d to %d", end-first, first, end-1)
}

// EachSeed yields the seeds that [Seeds] plays, for a test that reports its own failures.
func EachSeed(t *testing.T, count uint64) iter.Seq[uint64] {
	t.Helper()
	first, end, err := seedRange(os.Getenv("DVNODE_SEEDS"), count)
	if err != nil {
		t.Fatal(err)
	}
	return func(yield func(uint64) bool) {
		for seed := first; seed < end; seed++ {
			if !yield(seed) {
				return
			}
		}
	}
}

// guard turns a panic into an error, so that it too is reported with its seed.
func guard(seed uint64, trace io.Writer, run func(uint64, io.Writer) error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("panic: %v\n%s", r, debug.Stack())
		}
	}()
	return run(seed, trace)
}

func seedRange(setting string, count uint64) (first, end uint64, err error) {
	if setting = strings.TrimSpace(setting); setting == "" {
		return 0, count, nil
	}
	from, to, isRange := strings.Cut(setting, "-")
	if first, err = strconv.ParseUint(from, 10, 63); err == nil && !isRange {
		first, end = 0, first
	} else if err == nil {
		end, err = strconv.ParseUint(to, 10, 63)
		end++
	}
	if err != nil || end <= first {
		return 0, 0, fmt.Errorf("DVNODE_SEEDS is a count or a range such as 100-199, not %q", setting)
	}
	return first, end, nil
}

func abridge(trace string, shorten bool) string {
	const head, tail = 20, 80
	lines := strings.SplitAfter(trace, "\n")
	if !shorten || len(lines) <= head+tail {
		return trace
	}
	return strings.Join(lines[:head], "") + "  ...\n" + strings.Join(lines[len(lines)-tail:], "")
}
