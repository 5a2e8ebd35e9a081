package fair

import (
	"math"
	"runtime/debug"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// MemoryLimit returns a function that gives the least of GOMEMLIMIT, the cgroup's limit and what the machine has.
func MemoryLimit() func() int64 {
	machine, err := memlimit.ApplyFallback(memlimit.FromCgroup, memlimit.FromSystem)()
	if err != nil || machine == 0 {
		machine = math.MaxInt64
	}
	return func() int64 { return min(int64(min(machine, 1<<50)), debug.SetMemoryLimit(-1)) }
}

// NewMemory returns a pool of bytes. One hold counts for five eighths of it at most, so that two such never run together.
func NewMemory(budget int64) *Pool {
	return newPool("this process's memory", budget, budget/4, budget/8*5)
}

// keptBuffer is what each buffer on an event's way keeps between events.
const keptBuffer = 64 << 10

// Gauge keeps a hold at what it takes to read events from a stream and store them.
type Gauge struct {
	Hold *Hold
	// Base is the hold's size for a trickle of small events.
	Base int64
	// Grow makes the hold larger. Flush returns once the events read so far are stored.
	Grow  func(n int64) error
	Flush func() error
}

// Set is told how many bytes are read and not yet passed on. They are copied twice before they are stored.
func (g *Gauge) Set(held int) error {
	const step, kept = 32 << 10, 6 * keptBuffer
	need := g.Base + 3*int64(held+min(held, keptBuffer))/step*step
	switch size := g.Hold.Size(); {
	case need > size:
		return g.Grow(need)
	case size > 2*max(need, g.Base+kept):
		defer g.Hold.Force(max(need, g.Base+kept))
		return g.Flush()
	}
	return nil
}
