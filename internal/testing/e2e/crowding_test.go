package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// ticks is processor time: all that there was, what went unused, and what the tests and their programs took.
type ticks struct{ all, idle, own int }

// crowdedOut watches until ctx ends, and reports whether other programs took a quarter of the machine
// throughout some window in which it had nothing to spare. It can tell only on Linux.
func crowdedOut(ctx context.Context, window time.Duration) bool {
	for before := readTicks(); ctx.Err() == nil; {
		time.Sleep(window)
		now := readTicks()
		all, idle, own := now.all-before.all, now.idle-before.idle, now.own-before.own
		// Once ctx has ended, the programs are going, and their time with them.
		if ctx.Err() == nil && all > 0 && 10*idle < all && 4*(all-idle-own) > all {
			return true
		}
		before = now
	}
	return false
}

func readTicks() ticks {
	const idleColumn, waitColumn, columns = 3, 4, 8
	stat, _ := os.ReadFile("/proc/stat")
	machine := strings.Fields(strings.TrimPrefix(string(stat), "cpu "))
	if len(machine) < columns {
		return ticks{}
	}
	return ticks{sumOf(machine[:columns]), sumOf(machine[idleColumn : waitColumn+1]), ticksOf("self")}
}

// ticksOf counts a process and its descendants, living or dead.
func ticksOf(pid string) (sum int) {
	const firstTime, times = 11, 4 // after the name: utime, stime, cutime, cstime
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%s/stat", pid))
	if fields := strings.Fields(string(stat[strings.LastIndex(string(stat), ")")+1:])); len(fields) >= firstTime+times {
		sum = sumOf(fields[firstTime : firstTime+times])
	}
	for _, child := range childrenOf(pid) {
		sum += ticksOf(child)
	}
	return sum
}

func childrenOf(pid string) (children []string) {
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%s/task/*/children", pid))
	for _, list := range lists {
		pids, _ := os.ReadFile(list)
		children = append(children, strings.Fields(string(pids))...)
	}
	return children
}

func sumOf(numbers []string) (sum int) {
	for _, text := range numbers {
		number, _ := strconv.Atoi(text)
		sum += number
	}
	return sum
}
