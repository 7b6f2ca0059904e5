package bench

import (
	"math"
	"syscall"
	"time"
)

// Latency sums up a distribution of times.
type Latency struct {
	P50  float64 `json:"p50_ms"`
	P99  float64 `json:"p99_ms"`
	Mean float64 `json:"mean_ms"`
}

// histogram counts times in buckets a thousandth wide, so that a long run takes no more memory
// than a short one.
type histogram struct {
	buckets [1 << 15]int // by the logarithm of the nanoseconds
	count   int
	sum     float64
}

const bucketsPerFactorE = 1000

func (h *histogram) add(d time.Duration) {
	h.buckets[min(int(math.Log(float64(max(d, 1)))*bucketsPerFactorE), len(h.buckets)-1)]++
	h.count++
	h.sum += float64(d)
}

// quantile goes by the nearest rank, and gives the upper edge of its bucket.
func (h *histogram) quantile(q float64) time.Duration {
	rank := int(math.Ceil(q * float64(h.count)))
	for i, count := range &h.buckets {
		if rank -= count; rank <= 0 {
			return time.Duration(math.Exp(float64(i+1) / bucketsPerFactorE))
		}
	}
	return 0
}

func (h *histogram) latency() Latency {
	if h.count == 0 {
		return Latency{}
	}
	return Latency{
		milliseconds(h.quantile(0.5)), milliseconds(h.quantile(0.99)),
		milliseconds(time.Duration(h.sum / float64(h.count))),
	}
}

func milliseconds(d time.Duration) float64 { return rounded(float64(d) / float64(time.Millisecond)) }

func rounded(x float64) float64 { return math.Round(x*1000) / 1000 }

// cpuTime is what the whole process has used, in user space and in the kernel.
func cpuTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // It fails only for bad arguments.
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
