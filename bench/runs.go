package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// A step does one run's worth of work on a kept-alive connection.
type step func(ctx context.Context, t *trial, c *conn, run int64) error

// repeatStep gives each of the parallel connections the next run number until more says no.
func (t *trial) repeatStep(ctx context.Context, next *atomic.Int64, more func(run int64) bool, do step) error {
	group, ctx := errgroup.WithContext(ctx)
	for range parallel {
		group.Go(func() error {
			c, err := dial(ctx, t.addr)
			if err != nil {
				return err
			}
			defer c.close()
			for run := next.Add(1) - 1; err == nil && more(run); run = next.Add(1) - 1 {
				err = errors.Join(c.SetDeadline(time.Now().Add(patience)), do(ctx, t, c, run))
			}
			return err
		})
	}
	return group.Wait()
}

// store does runs from to to-1.
func (t *trial) store(ctx context.Context, from, to int64, do step) error {
	var next atomic.Int64
	next.Store(from)
	return t.repeatStep(ctx, &next, func(run int64) bool { return run < to }, do)
}

func startOnly(_ context.Context, _ *trial, c *conn, run int64) error {
	_, err := c.call("POST /v1/runs", jsonType, startBody(run))
	return err
}

// wholePushed is a finished run of one event, in a thread of its own.
func wholePushed(_ context.Context, t *trial, c *conn, run int64) error {
	if _, err := c.call("POST /v1/runs", jsonType, fmt.Appendf(nil, `{"id":"r%d","thread":"t%[1]d"}`, run)); err != nil {
		return err
	}
	_, err := c.call("POST "+runPath(run)+"/events?end=true", jsonType, t.script.appendEvent(nil, run, 0, t.script.now()))
	return err
}

// wholeProxied is a run of one event from the backend, read to its end.
func wholeProxied(ctx context.Context, t *trial, c *conn, run int64) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := c.send(t.proxyRequest(run), jsonType, []byte("{}")); err != nil {
		return err
	}
	w, err := t.backend.await(ctx, run)
	if err != nil {
		return err
	}
	if err := errors.Join(w.write(1, t.script.now()), w.finish()); err != nil {
		return err
	}
	body, err := c.reply()
	r := newReader(t.script, run)
	return errors.Join(err, r.consume(bytes.NewReader(body)), r.complete(1))
}

// stepRate measures how many steps finish in a second.
func stepRate(do step) measurement {
	return func(ctx context.Context, t *trial) (result, error) {
		if err := t.start(ctx); err != nil {
			return nil, err
		}
		var next atomic.Int64
		profiled := t.profile(ctx, t.length)
		from, fromErr := t.mark(next.Load)
		err := t.repeatStep(ctx, &next, func(int64) bool { return time.Since(from.at) < t.length }, do)
		// Each connection drew one number that it did not use.
		to, toErr := t.mark(func() int64 { return next.Load() - parallel })
		return to.since(from), errors.Join(err, fromErr, toErr, profiled())
	}
}

// lookUps times status and listing, one request at a time, with so many finished runs stored.
func lookUps(stored int64) measurement {
	return func(ctx context.Context, t *trial) (result, error) {
		if err := t.start(ctx); err != nil {
			return nil, err
		}
		if err := t.store(ctx, 0, stored, wholePushed); err != nil {
			return nil, err
		}
		rig.Sleep(ctx, warmUp)
		profiled := t.profile(ctx, t.length)
		res := result{}
		for figure, request := range map[metric]func(run int64) string{
			statusTime:     func(run int64) string { return "GET " + runPath(run) },
			listTime:       func(int64) string { return "GET /v1/runs" },
			threadListTime: func(run int64) string { return fmt.Sprint("GET /v1/runs?thread=t", run) },
		} {
			var err error
			if res[figure], err = t.timeRequests(ctx, stored, request); err != nil {
				return nil, err
			}
		}
		used, err := t.usage()
		res[memory] = used.memory / (1 << 20)
		return res, errors.Join(err, profiled())
	}
}

// timeRequests gives the median in milliseconds over runs from all parts of the store.
func (t *trial) timeRequests(ctx context.Context, stored int64, request func(run int64) string) (float64, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	c, err := dial(ctx, t.addr)
	if err != nil {
		return 0, err
	}
	times := make([]float64, 100*t.repeats)
	for i := range times {
		line := request(int64(i+1) * 104729 % stored)
		begin := time.Now()
		body, err := c.call(line, "", nil)
		times[i] = millis(time.Since(begin))
		if err != nil {
			return 0, err
		}
		if !bytes.Contains(body, []byte(`"completed"`)) {
			return 0, fmt.Errorf("%s: no completed run in %.300q", line, body)
		}
	}
	return median(times), nil
}

// diskUse stores finished runs, perRecord events a request, and weighs the data directory.
func diskUse(runs, events int64, perRecord int) measurement {
	write := func(ctx context.Context, t *trial, c *conn, run int64) error {
		err := startOnly(ctx, t, c, run)
		w := posting(c, runPath(run)+"/events", ndjsonType, framing{after: "\n"})
		w.script, w.run = t.script, run
		for err == nil && w.sent.Load() < events {
			err = w.write(perRecord, t.script.now())
		}
		if err == nil {
			_, err = c.call("POST "+runPath(run)+"/end", jsonType, []byte("{}"))
		}
		return err
	}
	return func(ctx context.Context, t *trial) (result, error) {
		if err := t.start(ctx); err != nil {
			return nil, err
		}
		empty, emptyErr := treeSize(t.server.Dir)
		err := errors.Join(emptyErr, t.store(ctx, 0, runs, write))
		rig.Sleep(ctx, warmUp) // segments are sealed after the end is acknowledged
		if err := errors.Join(err, t.stopRejoin(ctx)); err != nil {
			return nil, err
		}
		full, err := treeSize(t.server.Dir)
		perRun := float64(full-empty) / float64(runs)
		return result{bytesPerRun: perRun, bytesPerEvent: perRun / float64(events)}, err
	}
}

func treeSize(dir string) (size int64, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		if info, err := entry.Info(); err == nil { // a temporary file may be gone already
			size += info.Size()
		}
		return nil
	})
	return size, err
}
