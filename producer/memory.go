package producer

import (
	"math"
	"runtime/debug"
	"runtime/metrics"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// tightPercent of the memory limit is where a producer stops taking runs.
const tightPercent = 80

// memory compares what the process needs with what it may have.
type memory struct {
	machine uint64 // the cgroup's limit, or else all the machine has
}

func newMemory() memory {
	limit, err := memlimit.ApplyFallback(memlimit.FromCgroup, memlimit.FromSystem)()
	if err != nil || limit == 0 {
		limit = math.MaxInt64
	}
	return memory{limit}
}

// limit also honours GOMEMLIMIT.
func (m memory) limit() uint64 { return min(m.machine, uint64(debug.SetMemoryLimit(-1))) }

// needed leaves garbage out: near a limit, the collector lets it fill whatever is free.
func (m memory) needed() uint64 {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/heap/stacks:bytes"},
		{Name: "/memory/classes/metadata/other:bytes"},
		{Name: "/memory/classes/other:bytes"},
	}
	metrics.Read(samples)
	var total uint64
	for _, sample := range samples {
		total += sample.Value.Uint64()
	}
	return total
}

func (m memory) tight() bool { return m.needed() >= m.limit()/100*tightPercent }
