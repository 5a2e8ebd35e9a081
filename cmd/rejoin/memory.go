package main

import (
	"log/slog"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// Between two collections, the garbage may come to scanFactor times what a collection must scan, or to what is
// made in calm, within minHeadroom and maxHeadroom; and always to twice what it must scan. Go's default counts all that
// is live instead, and most of that is NATS's blocks, which have no pointers and cost a collection nothing.
const (
	minHeadroom, maxHeadroom = 32 << 20, 128 << 20
	scanFactor               = 3
	calm                     = 600 * time.Millisecond
)

// tuneMemory yields to GOMEMLIMIT and GOGC. A memory limit outranks the headroom.
func tuneMemory(log *slog.Logger) {
	if _, err := memlimit.Set(); err != nil {
		log.Debug("no memory limit taken from the cgroup", "error", err)
	}
	if os.Getenv("GOGC") == "" {
		keepHeadroom(collection{})
	}
}

// collection is how things stood after one.
type collection struct {
	at        time.Time
	allocated float64
	percent   int
}

// keepHeadroom sets the collector's target, and does so again after each collection.
func keepHeadroom(last collection) {
	read := func(name string) float64 {
		sample := []metrics.Sample{{Name: name}}
		metrics.Read(sample)
		return float64(sample[0].Value.Uint64())
	}
	now := collection{time.Now(), read("/gc/heap/allocs:bytes"), last.percent}
	inCalm := (now.allocated - last.allocated) * float64(calm) / float64(max(now.at.Sub(last.at), calm/10))
	scanned := read("/gc/scan/total:bytes")
	headroom := max(minHeadroom, min(max(scanFactor*scanned, inCalm), maxHeadroom), 2*scanned)
	if inCalm > maxHeadroom { // flat out, collections cost more than the memory is worth
		headroom = max(headroom, 1.25*read("/gc/heap/live:bytes"))
	}
	base := read("/gc/heap/live:bytes") + read("/gc/scan/stack:bytes") + read("/gc/scan/globals:bytes") // what the percentage is of
	// A change stops the world, so small ones are not made.
	if percent := int(max(25, 100*headroom/max(base, 8<<20))); percent > last.percent*5/4 || percent < last.percent*4/5 {
		debug.SetGCPercent(percent)
		now.percent = percent
	}
	// A burst that is over would leave its garbage until the next, or for two minutes.
	if cycles := read("/gc/cycles/total:gc-cycles"); inCalm > max(minHeadroom, scanFactor*scanned) {
		time.AfterFunc(3*calm, func() {
			if read("/gc/cycles/total:gc-cycles") == cycles {
				debug.FreeOSMemory()
			}
		})
	}
	runtime.AddCleanup(new(*int), keepHeadroom, now)
}
