package clustertest_test

import (
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/internal/tools/chain"
	"github.com/alea-dv/dvnode/validator/internal/clustertest"
)

// heapOfNodes is the memory in use, less what the chain and the test keep.
func heapOfNodes() (bytes int64) {
	runtime.GC()
	runtime.GC() // A profile is as of the collection before the last, and pools outlive one.
	runtime.GC()
	count, _ := runtime.MemProfile(nil, false)
	records := make([]runtime.MemProfileRecord, count+100)
	count, _ = runtime.MemProfile(records, false)
	for _, record := range records[:count] {
		if record.InUseBytes() > 0 && !slices.ContainsFunc(record.Stack(), isOfTheTest) {
			size := float64(record.AllocBytes) / float64(record.AllocObjects)
			oddsOfASample := 1 - math.Exp(-size/float64(runtime.MemProfileRate))
			bytes += int64(float64(record.InUseBytes()) / oddsOfASample)
		}
	}
	return bytes
}

func isOfTheTest(pc uintptr) bool {
	name := runtime.FuncForPC(pc - 1).Name()
	parts := []string{"tools/chain.", "clustertest.recorder", "clustertest.(*text)", "heapOfNodes"}
	return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(name, part) })
}

// The middle half of the slots has no quorum. It measures the whole process, so no other test runs beside it.
func TestNothingGrows(t *testing.T) {
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 4 << 10
	quarter := float64(numberFrom(t, "DVNODE_SLOTS", 96) / 32 * 8) // whole epochs, so that like meets like
	setup := clustertest.Setup{Preset: chain.Minimal, Validators: 1, House: 7, GloasEpoch: 1}
	clustertest.Run(t, setup, func(c *clustertest.Cluster) {
		gauges := []string{"goroutines", "open files", "heap", "slashing.db"}
		usage := func(slot float64) []int64 {
			c.Until(slot + 0.9)
			database, err := os.Stat(filepath.Join(c.Operators[0].Config.DataDir, "slashing.db"))
			c.Check(err)
			files, _ := os.ReadDir("/dev/fd") // A system without it counts none.
			values := []int64{int64(runtime.NumGoroutine()), int64(len(files)), heapOfNodes(), database.Size()}
			c.Logf("in slot %.0f: %q are %d", slot, gauges, values)
			return values
		}
		requireFlat := func(early, late []int64) {
			c.Helper()
			for i, gauge := range gauges {
				if 2*late[i] > 3*early[i] {
					c.Errorf("%s went from %d to %d", gauge, early[i], late[i])
				}
			}
		}
		withQuorum := usage(quarter)
		killAll(c.Operators[2:])
		requireFlat(usage(quarter+8), usage(3*quarter))
		startAll(c.Operators[2:])
		requireFlat(withQuorum, usage(4*quarter))
		c.NothingMissed(uint64(3*quarter)+3, uint64(4*quarter)-2)
	})
}
