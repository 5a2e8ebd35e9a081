package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const (
	stormRuns = 5000
	// stormGap is the time between a run's events. Readers stay away as long,
	// so that every one of them has something to catch up on.
	stormGap = 2 * time.Second
)

// A crowd is one reader for each run of a load, all of which connect at once.
type crowd struct {
	load    *load
	retries atomic.Int64
	failed  atomic.Int64
	left    sync.WaitGroup
}

// storm attaches the readers to one gateway, kills it, and sends them all to
// the gateway that the writers use.
func storm(ctx context.Context, t *trial) (result, error) {
	args, err := t.startNATS(ctx, 3)
	if err != nil {
		return nil, err
	}
	if err := t.startRejoin(ctx, "serve", args...); err != nil {
		return nil, err
	}
	doomed, err := t.rig.StartRejoin(ctx, "doomed", "gateway", args...)
	if err != nil {
		return nil, err
	}
	ctx, l := newLoad(ctx, t, workload{runs: stormRuns, rate: 1 / stormGap.Seconds(), open: pushed(viaUpload)})
	defer l.fail(nil)
	if err := l.attach(ctx); err != nil {
		return nil, err
	}
	for _, r := range l.live {
		r.readers = []*reader{newReader(t.script, r.id)}
	}
	l.write(ctx, math.MaxInt64)
	rig.Sleep(ctx, stormGap)

	c, res := &crowd{load: l}, result{}
	if res[firstAttach], err = c.rush(ctx, hostOf(doomed)); err != nil {
		return nil, err
	}
	doomed.Kill()
	c.left.Wait()
	rig.Sleep(ctx, stormGap)
	profiled := t.profile(ctx, t.length)
	if res[secondAttach], err = c.rush(ctx, t.addr); err != nil {
		return nil, err
	}
	res[retried], res[failures] = float64(c.retries.Load()), float64(c.failed.Load())
	return res, errors.Join(l.stop(ctx), profiled())
}

// rush connects every reader and returns the milliseconds until the last had
// all the events that had been sent when it set out.
func (c *crowd) rush(ctx context.Context, addr string) (float64, error) {
	l := c.load
	var behind sync.WaitGroup
	begin := l.script.now()
	for _, r := range l.live {
		rd := r.readers[0]
		want, caughtUp, done := r.writer.sent.Load(), false, sync.OnceFunc(behind.Done)
		rd.onEvent = func(time.Duration) error {
			if rd.seen.Load() >= want {
				caughtUp = true
				done()
			}
			return nil
		}
		behind.Add(1)
		c.left.Go(func() {
			defer done()
			for ctx.Err() == nil {
				err := rd.follow(ctx, addr, l.readRequest(r.id))
				if faulty(err) {
					l.fail(err)
				} else if caughtUp {
					return // if it is not the kill that cut it off, the final count says so
				}
				c.backOff(ctx, rd, err)
			}
		})
	}
	err := l.within(ctx, "catching up", func() error { behind.Wait(); return nil })
	return millis(l.script.now() - begin), err
}

// backOff counts a clean close with retry advice, which an EventSource rides
// out, apart from a refusal or a broken connection.
func (c *crowd) backOff(ctx context.Context, rd *reader, err error) {
	if err == nil && rd.retry > 0 {
		c.retries.Add(1)
		rig.Sleep(ctx, rd.retry)
		return
	}
	if ctx.Err() == nil && c.failed.Add(1) == 1 {
		progress("first failed connection: %v", cmp.Or(err, io.ErrUnexpectedEOF))
	}
	rig.Sleep(ctx, time.Second)
}
