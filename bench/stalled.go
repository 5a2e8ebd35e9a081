package main

import (
	"context"
	"errors"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// stalledReaders has twenty readers stop reading a run of 80 MB, and weighs their gateway.
func stalledReaders(ctx context.Context, t *trial) (result, error) {
	const readers, perPost = 20, 500
	args, err := t.startNATS(ctx, 1)
	if err != nil {
		return nil, err
	}
	if err := t.startRejoin(ctx, "gateway", args...); err != nil {
		return nil, err
	}
	if _, err := callOnce(ctx, t.addr, "POST /v1/runs", startBody(0)); err != nil {
		return nil, err
	}
	stall := func() error {
		for range readers / 2 {
			c, err := dial(ctx, t.addr)
			if err != nil {
				return err
			}
			if err := c.send(t.readRequest(0), "", nil); err != nil {
				return err
			}
		}
		return nil
	}
	// Half are there from the start, and half come to replay it.
	c, err := dial(ctx, t.addr)
	if err := errors.Join(err, stall()); err != nil {
		return nil, err
	}
	w := posting(c, runPath(0)+"/events", ndjsonType, framing{after: "\n"})
	for w.script = t.script; err == nil && w.sent.Load()*eventSize < 80e6; {
		err = w.write(perPost, t.script.now())
	}
	if err := errors.Join(err, stall()); err != nil {
		return nil, err
	}
	rig.Sleep(ctx, 3*warmUp)
	used, err := measureUsage([]int{t.server.PID()})
	return result{memory: used.memory / (1 << 20)}, errors.Join(err, t.profile(ctx, 0)())
}
