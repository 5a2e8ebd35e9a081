package main

import (
	"math"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"
)

// median is NaN for no values.
func median(values []float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func millis(d time.Duration) float64 { return d.Seconds() * 1e3 }

// A histogram counts microseconds to within 1 part in 64, without locks.
type histogram struct {
	buckets [64 * 64]atomic.Int64
}

func (h *histogram) add(d time.Duration) {
	us := max(d.Microseconds(), 0)
	shift := max(bits.Len64(uint64(us))-7, 0) //nolint:gosec // Not negative.
	h.buckets[int64(shift)*64+us>>shift].Add(1)
}

func (h *histogram) quantile(q float64) time.Duration {
	var total, below int64
	for i := range h.buckets {
		total += h.buckets[i].Load()
	}
	for i := range h.buckets {
		if below += h.buckets[i].Load(); float64(below) >= q*float64(total) {
			shift := max(i/64-1, 0)
			return time.Duration((i-shift*64)<<shift) * time.Microsecond
		}
	}
	return 0
}
