package producer

import (
	"context"
	"runtime/metrics"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
)

// tightPercent of the memory limit is where a producer stops taking runs.
const tightPercent = 80

const (
	// runCost is what a run takes of the memory budget while its events are small: goroutines, and its connection's buffers.
	runCost = 64 << 10
	// overdraftWait is how long a reply waits for memory before it tries for the overdraft.
	overdraftWait = 250 * time.Millisecond
)

// memory compares what the process needs with what it may have. The budget cannot know what a task allocates.
type memory struct {
	limit func() int64
	// Replies that are each half read would wait for one another for ever, so one at a time may go past the budget.
	overdraft chan struct{}
}

func newMemory() memory { return memory{fair.MemoryLimit(), make(chan struct{}, 1)} }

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

func (m memory) tight() bool { return m.needed() >= uint64(m.limit())/100*tightPercent }

// runMemory is what one run holds of the budget.
type runMemory struct {
	fair.Hold
	process   memory
	overdrawn bool
}

// grow waits for as long as the run lasts: its backend is then not read, and nothing is lost.
// An overdraft is not counted, or it would take the room that is kept for others.
func (m *runMemory) grow(ctx context.Context, n int64) error {
	for since := time.Now(); !m.overdrawn; {
		if m.Wait(ctx, n, since, overdraftWait) == nil {
			return nil
		}
		select {
		case m.process.overdraft <- struct{}{}:
			m.overdrawn = true
		case <-ctx.Done():
			return context.Cause(ctx)
		default:
			time.Sleep(overdraftWait / 10) // a full line refuses at once
		}
	}
	return nil
}

// repay lets another run have the overdraft.
func (m *runMemory) repay() {
	if m.overdrawn {
		m.overdrawn = false
		<-m.process.overdraft
	}
}

func (m *runMemory) release() {
	m.Release()
	m.repay()
}
