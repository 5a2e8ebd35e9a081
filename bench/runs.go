package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// A step does one run's worth of work on a kept-alive connection.
type step func(ctx context.Context, t *trial, c *conn, run int64) error

// store does runs from to to-1, on parallel connections.
func (t *trial) store(ctx context.Context, from, to int64, do step) error {
	var next atomic.Int64
	next.Store(from)
	group, ctx := errgroup.WithContext(ctx)
	for range parallel {
		group.Go(func() error {
			c, err := dial(ctx, t.addr)
			if err != nil {
				return err
			}
			defer c.close()
			for run := next.Add(1) - 1; err == nil && run < to; run = next.Add(1) - 1 {
				err = errors.Join(c.SetDeadline(time.Now().Add(patience)), do(ctx, t, c, run))
			}
			return err
		})
	}
	return group.Wait()
}

// wholePushed is a finished run of one event, in a thread of its own.
func wholePushed(_ context.Context, t *trial, c *conn, run int64) error {
	if _, err := c.call("POST /v1/runs", jsonType, fmt.Appendf(nil, `{"id":"r%d","thread":"t%[1]d"}`, run)); err != nil {
		return err
	}
	_, err := c.call("POST "+runPath(run)+"/events?end=true", jsonType, t.script.appendEvent(nil, run, 0, t.script.now()))
	return err
}

// compactSoon makes the wait for a run's compaction short.
func (t *trial) compactSoon() {
	if t.binary == "" {
		t.flags = []string{"--compact-after", "4s"}
	}
}

// awaitCompacted waits until the logs have no more than so many messages.
func (t *trial) awaitCompacted(ctx context.Context, left uint64) error {
	if t.binary != "" {
		return nil // a baseline may not compact at all
	}
	for fewest, since := uint64(math.MaxUint64), time.Now(); rig.Sleep(ctx, warmUp); {
		var health struct {
			Streams []struct {
				Name     string `json:"name"`
				Messages uint64 `json:"messages"`
			} `json:"streams"`
		}
		if err := t.server.Get(ctx, "/v1/health", &health); err != nil {
			return err
		}
		var held uint64
		for _, s := range health.Streams {
			if strings.HasPrefix(s.Name, "REJOIN_RUNS_") {
				held += s.Messages
			}
		}
		switch {
		case held <= left:
			return nil
		case held < fewest:
			fewest, since = held, time.Now()
		case time.Since(since) > patience:
			return fmt.Errorf("%d records stay in the log", held)
		}
	}
	return ctx.Err()
}

// diskUse stores answers of 500 tokens to requests of 100 KB, and weighs the data directory.
// If pinned, runs that began before them stay live, in every shard.
func diskUse(compacted, pinned bool) measurement {
	const answers, pins = 1000, 16
	return func(ctx context.Context, t *trial) (result, error) {
		if compacted {
			t.compactSoon()
		}
		if err := t.start(ctx); err != nil {
			return nil, err
		}
		for run := int64(answers); pinned && run < answers+pins; run++ {
			if _, err := callOnce(ctx, t.addr, "POST /v1/runs", startBody(run)); err != nil {
				return nil, err
			}
		}
		request := t.script.history(100_000)
		empty, err := treeSize(t.server.Dir)
		err = errors.Join(err, t.store(ctx, 0, answers, func(_ context.Context, t *trial, c *conn, run int64) error {
			return t.ask(c, request, t.newAnswer(run, 500, tokenGap/4), func(int, time.Duration) {})
		}))
		if compacted && err == nil {
			err = t.awaitCompacted(ctx, pins)
		}
		if err != nil {
			return nil, err
		}
		rig.Sleep(ctx, warmUp)
		if pinned {
			rig.Sleep(ctx, 250*time.Second) // NATS rewrites sparse files every two minutes, and some need two turns
		}
		full, err := treeSize(t.server.Dir)
		return result{diskEach: float64(full-empty) / answers / 1000}, err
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
