package producer

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/rejoin-stream/rejoin/streams"
)

// failure is a task's error that says exactly how the run ends.
type failure struct{ end *streams.End }

func (f *failure) Error() string { return f.end.Error }

func fail(reason streams.Reason, format string, args ...any) *streams.End {
	return &streams.End{Status: streams.Failed, Reason: reason, Error: fmt.Sprintf(format, args...)}
}

// do makes one attempt at a job's run. With an error, the job should be offered again.
// taking ends when the drain begins, and runs when it times out.
func (p *Producer) do(taking, runs context.Context, job *streams.Job, h *handler, memory *runMemory) error {
	stored, progress, err := job.Check(taking)
	if stored == nil {
		return err
	}
	if progress.Interrupted {
		end, err := p.verdict(runs, h, stored, progress)
		if err != nil {
			return err
		}
		if end != nil {
			return job.End(runs, *end)
		}
	}
	// The request is read before the claim: once an attempt is stored, it counts as sent.
	memory.Force(runCost + 2*stored.RequestSize) // a job of format 1 does not tell
	input, err := p.store.Request(runs, stored)
	if errors.Is(err, streams.ErrUnavailable) {
		return err
	}
	if err != nil {
		return job.End(runs, outcome(lost(err), h.fault))
	}
	if taking.Err() != nil {
		return taking.Err()
	}
	w, err := job.Claim(p.opts.Name, h.limits)
	if errors.Is(err, streams.ErrFull) {
		return nil // the claim has ended the run
	}
	if err != nil {
		return err
	}
	defer w.Close()
	defer context.AfterFunc(runs, w.Close)()

	run := &Run{events: events{w}, producer: p, stored: w.Run(), input: input, progress: progress, memory: memory}
	if !h.continues {
		run.checkpoint, err = w.Recover()
		err = lost(err)
	}
	if memory.Force(runCost + int64(len(input)+len(run.checkpoint))); err == nil {
		err = p.call(h.task, run)
	}
	// After a handover or a takeover the writer refuses this, whatever the task returned.
	if _, err := w.End(outcome(err, h.fault)); err != nil {
		p.log.Debug("the run's end is not this producer's to store", "run", stored.ID, "tenant", stored.Tenant, "error", err)
	}
	return nil
}

// lost blames neither task nor backend if the run's request or checkpoint is gone, as after a power cut.
func lost(err error) error {
	if errors.Is(err, streams.ErrExpired) {
		return &failure{fail(streams.ProducerLost, "%v", err)}
	}
	return err
}

// verdict is the end of an interrupted run that is not to be done again, or nil.
func (p *Producer) verdict(ctx context.Context, h *handler, run *streams.Run, progress streams.Progress) (end *streams.End, err error) {
	if h.salvage != nil {
		end, err = h.salvage(ctx, run, progress)
	}
	if end == nil && run.Attempt >= p.opts.MaxAttempts {
		end = fail(streams.ProducerLost, "the run lost its producer in attempt %d, the last that --max-attempts allows", run.Attempt)
	}
	return end, err
}

// call keeps a task's panic, or its runtime.Goexit, to its own run.
func (p *Producer) call(task Task, run *Run) error {
	ctx := run.writer.Context()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	result := make(chan error)
	go func() {
		err := errors.New("the task's goroutine exited")
		defer func() {
			if cause := recover(); cause != nil {
				p.log.Error("a task panicked", "run", run.ID(), "tenant", run.Tenant(), "panic", cause, "stack", string(debug.Stack()))
				err = fmt.Errorf("the task panicked: %v", cause)
			}
			result <- err
		}()
		err = task(ctx, run)
	}()
	return <-result
}

// outcome is the end that a task's result calls for.
func outcome(err error, fault streams.Reason) streams.End {
	if err == nil {
		return streams.End{Status: streams.Completed}
	}
	if f, ok := errors.AsType[*failure](err); ok {
		return *f.end
	}
	if errors.Is(err, streams.ErrEventTooLarge) {
		fault = streams.EventTooLarge
	}
	return *fail(fault, "%v", err)
}
