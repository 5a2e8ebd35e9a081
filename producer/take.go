package producer

import (
	"context"
	"runtime"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams"
)

const (
	// maxFetch is the most jobs asked for at once, so that producers share a backlog.
	maxFetch = 64
	// lookPause is how often a producer that has no room looks for someone whose turn it is.
	lookPause = 50 * time.Millisecond
)

// take starts the jobs of one queue until ctx ends.
func (p *Producer) take(ctx, runs context.Context, name string, h *handler) {
	failing := false
	for ctx.Err() == nil {
		pause := true
		if !p.memory.tight() {
			fetch, limit := h.queue.Backlog, maxFetch
			if room := p.room(); room > 0 {
				fetch, limit, pause = h.queue.Fetch, min(room, maxFetch), false
			}
			for job, err := range fetch(ctx, limit) {
				if pause = err != nil; pause && !failing && ctx.Err() == nil {
					p.log.Warn("cannot take runs for now", "queue", name, "error", err)
				}
				if failing = pause; !failing {
					p.begin(ctx, runs, job, h)
				}
			}
		}
		if pause {
			select {
			case <-ctx.Done():
			case <-time.After(lookPause):
			}
		}
	}
}

// room is how many more runs the producer can surely take.
func (p *Producer) room() int {
	if p.memory.tight() || p.slots.Crowded() || p.store.Memory().Crowded() {
		return 0
	}
	return max(p.opts.MaxRuns-int(p.jobs.Load()), 0)
}

func (p *Producer) begin(ctx, runs context.Context, job *streams.Job, h *handler) {
	if ctx.Err() != nil || p.memory.tight() {
		job.Return()
		return
	}
	p.jobs.Add(1)
	p.work.Go(func() {
		defer p.jobs.Add(-1)
		owner, request := job.Needs()
		slot, memory := p.slots.Hold(fair.Party(owner)), &runMemory{Hold: p.store.Memory().Hold(fair.Party(owner)), process: p.memory}
		defer slot.Release()
		defer memory.release()
		// A request is held sealed and opened at once.
		if !job.Wait(ctx, &slot, 1) || !job.Wait(ctx, &memory.Hold, runCost+2*request) {
			return
		}
		if 2*request > p.store.Memory().Most()/4 {
			runtime.GC() // it is allocated at one go, before the collector could free the last such request
		}
		p.running.Add(1)
		defer p.running.Add(-1)
		h.running.Add(1)
		defer h.running.Add(-1)
		if err := p.do(ctx, runs, job, h, memory); err != nil {
			p.log.Debug("a job goes back to its queue", "error", err)
			job.Return()
		}
	})
}
