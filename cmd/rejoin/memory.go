package main

import (
	"log/slog"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// minHeadroom is the least garbage that may gather between two collections.
// Each one delays events by milliseconds, and with Go's default a small heap
// has one every second: often enough to be the 99th percentile.
const minHeadroom = 128 << 20

// tuneMemory yields to GOMEMLIMIT and GOGC. A memory limit outranks the headroom.
func tuneMemory(log *slog.Logger) {
	if _, err := memlimit.Set(); err != nil {
		log.Debug("no memory limit taken from the cgroup", "error", err)
	}
	if os.Getenv("GOGC") == "" {
		keepHeadroom(0)
	}
}

// keepHeadroom sets the collector's target, and does so again after each collection.
func keepHeadroom(current int) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}, {Name: "/gc/scan/globals:bytes"}}
	metrics.Read(samples)
	var base uint64 // what the percentage is of
	for _, sample := range samples {
		base += sample.Value.Uint64()
	}
	percent := int(max(100, 100*minHeadroom/max(base, 8<<20)))
	// A change stops the world, so small ones are not made.
	if percent > current*5/4 || percent < current*4/5 || percent == 100 && current != 100 {
		debug.SetGCPercent(percent)
		current = percent
	}
	runtime.AddCleanup(new(*int), keepHeadroom, current)
}
