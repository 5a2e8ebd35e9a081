package main

import (
	"context"
	"errors"
	"time"
)

const (
	replayEvents = 2000
	finishedRun  = 0
	unendedRun   = 1
	// A read is over in milliseconds, so this many stand for one trial.
	warmReads, coldReads = 70, 7
)

// replayAlone writes each of the two runs in one stretch, a record an event.
func replayAlone(ctx context.Context, t *trial) (result, error) {
	if err := t.start(ctx); err != nil {
		return nil, err
	}
	for _, run := range []int64{finishedRun, unendedRun} {
		w, err := t.openPush(ctx, run, viaPost)
		for err == nil && w.sent.Load() < replayEvents {
			err = w.write(1, t.script.now())
		}
		if err != nil {
			return nil, err
		}
	}
	return t.replays(ctx, func() error { return nil })
}

// replayAmongOthers paces all runs alike, so that their records interleave.
func replayAmongOthers(ctx context.Context, t *trial) (result, error) {
	if err := t.start(ctx); err != nil {
		return nil, err
	}
	ctx, l := newLoad(ctx, t, workload{runs: 1001, rate: 50, open: pushed(viaUpload)})
	defer l.fail(nil)
	if err := l.attach(ctx); err != nil {
		return nil, err
	}
	l.write(ctx, replayEvents)
	err := l.within(ctx, "writing", func() error {
		l.writers.Wait()
		return l.live[finishedRun].writer.finish()
	})
	if err != nil {
		return nil, err
	}
	return t.replays(ctx, func() error {
		return inParallel(l.runs-1, parallel, func(i int64) error { return l.live[i+1].writer.finish() })
	})
}

// replays times the live run while its writer is still connected, and then
// each run as the first read after a restart, which empties the block cache. The rows take turns for each read.
func (t *trial) replays(ctx context.Context, closeUploads func() error) (result, error) {
	if err := t.awaitStored(ctx, unendedRun, replayEvents); err != nil {
		return nil, err
	}
	var samples []result
	for range warmReads * t.repeats {
		t.pass()
		took, err := t.replay(ctx, unendedRun)
		if err != nil {
			return nil, err
		}
		samples = append(samples, result{warmLive: took})
	}
	if err := errors.Join(t.endPush(ctx, finishedRun), closeUploads()); err != nil {
		return nil, err
	}
	for _, sample := range samples[:coldReads*t.repeats] {
		for figure, run := range map[metric]int64{coldLive: unendedRun, coldFinished: finishedRun} {
			t.pass()
			err := t.restart(ctx)
			if err != nil {
				return nil, err
			}
			if sample[figure], err = t.replay(ctx, run); err != nil {
				return nil, err
			}
		}
	}
	return medians(samples), nil
}

// replay returns the milliseconds from connecting to the run's last event.
func (t *trial) replay(ctx context.Context, run int64) (float64, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r := newReader(t.script, run)
	r.stopAt(replayEvents)
	begin := time.Now()
	err := r.follow(ctx, t.addr, t.readRequest(run))
	return millis(time.Since(begin)), errors.Join(err, r.complete(replayEvents))
}
