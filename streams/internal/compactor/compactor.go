// Package compactor decides when each ended run leaves the log, and which process sees to it.
// It stores nothing of its own: it walks the index, which lists the runs in the order of their starts.
package compactor

import (
	"context"
	"errors"
	"sort"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/rejoin-stream/rejoin/streams/internal/catalog"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

const (
	turnSubject = "rejoin.turn.compact"
	// A compactor says every beat that it is at work, and another takes over after three without.
	beat = time.Second
	// A pass does so many runs at once, and takes up to maxNew more from the index.
	workers, maxNew = 8, 2048
	// maxWaiting bounds the runs that are live, or between two steps. The index waits behind them.
	maxWaiting = 1 << 18
	allEntries = "rejoin.index.>"
)

// Compactor compacts the runs of one store.
type Compactor struct {
	Conn    *jet.Conn
	Layout  *layout.Streams
	Runs    *runlog.Log
	Catalog *catalog.Catalog

	next        uint64 // in the index; 0 until it is found
	disruptions uint64
	mu          sync.Mutex
	waiting     []step
}

type step struct {
	tenant, id string
	due        time.Time
	// Until expected, the run may be missing because its start, which follows its entry, is on its way.
	expected time.Time
}

// Run compacts until ctx ends, whenever no other process does. It does no harm if two do.
func (c *Compactor) Run(ctx context.Context) {
	me, outranked := format.WriterID(), new(atomic.Int64)
	leads := func() bool { return time.Since(time.Unix(0, outranked.Load())) > 3*beat }
	if stop, err := c.Conn.Listen(turnSubject, func(msg *nats.Msg) {
		if string(msg.Data) < me {
			outranked.Store(time.Now().UnixNano())
		}
	}); err == nil {
		defer stop()
	}
	var announcing sync.WaitGroup
	defer announcing.Wait()
	announcing.Go(func() {
		for jet.Sleep(ctx, beat) == nil {
			if _, on := c.Runs.Schedule(); on && leads() {
				_ = c.Conn.NC.Publish(turnSubject, []byte(me)) // else another joins in
			}
		}
	})
	complain := rate.Sometimes{Interval: time.Minute}
	for pause := beat; jet.Sleep(ctx, pause) == nil; {
		at, on := c.Runs.Schedule()
		// A power cut gives the index's sequences out again, and may bring purged runs back.
		if now := c.Conn.Disruptions(); !on || !leads() || now != c.disruptions {
			c.next, c.waiting, c.disruptions, pause = 0, nil, now, beat
			continue
		}
		more, err := c.pass(ctx, at)
		if pause = min(max(at.Overlap/4, beat/20), beat/2); more && err == nil {
			pause = 0
		}
		if err != nil && ctx.Err() == nil && c.Conn.NC.IsConnected() {
			complain.Do(func() { c.Conn.Log.Warn("a run could not be compacted, and stays in the log", "error", err) })
		}
	}
}

// pass takes the steps that are due, and reports whether the index has more.
func (c *Compactor) pass(ctx context.Context, at runlog.Schedule) (more bool, err error) {
	var due []step
	kept, now := c.waiting[:0], time.Now()
	for _, s := range c.waiting {
		if s.due.After(now) {
			kept = append(kept, s)
		} else {
			due = append(due, s)
		}
	}
	room := min(maxNew, maxWaiting-len(c.waiting))
	c.waiting = kept
	var group errgroup.Group
	group.SetLimit(workers)
	for _, s := range due {
		group.Go(func() error { return c.take(ctx, s, at) })
	}
	if c.next == 0 {
		c.next, err = c.first(ctx, at)
	}
	for ; err == nil && c.next > 0 && room > 0; room-- {
		var e *format.Entry
		if e, err = c.Catalog.Entry(ctx, format.IndexStream, jet.Query{Seq: c.next, Next: allEntries}); e == nil || time.Since(e.Time) < at.Copy {
			more = false
			break
		}
		c.next, more = e.Seq+1, true
		group.Go(func() error {
			return c.take(ctx, step{tenant: e.Tenant, id: e.ID, expected: e.Time.Add(format.StartWindow)}, at)
		})
	}
	return more, errors.Join(err, group.Wait())
}

// take takes one step, and notes the run's next.
func (c *Compactor) take(ctx context.Context, s step, at runlog.Schedule) (err error) {
	s.due, err = c.Runs.Compact(ctx, c.Runs.Ref(s.tenant, s.id), at)
	switch {
	case errors.Is(err, format.ErrNotFound), errors.Is(err, format.ErrExpired):
		return nil
	case errors.Is(err, jet.ErrFenced): // another compactor is at it
		s.due, err = time.Now().Add(beat), nil
	case errors.Is(err, jet.ErrUnavailable), errors.Is(err, jet.ErrFull):
		s.due = time.Now().Add(max(at.Overlap/4, beat))
	case err == nil && !s.due.IsZero():
		s.expected = time.Time{}
	case err == nil && time.Now().Before(s.expected):
		s.due = time.Now().Add(beat)
	default:
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiting = append(c.waiting, s)
	return err
}

// first finds the entry of the oldest run that may be in the log and worth a copy.
func (c *Compactor) first(ctx context.Context, at runlog.Schedule) (uint64, error) {
	from := time.Now().Add(-at.Latest - c.Layout.Settings().LongestRun)
	if oldest := c.Layout.Oldest(); oldest.After(from) {
		from = oldest
	}
	last, err := c.Catalog.Entry(ctx, format.IndexStream, jet.Query{Last: allEntries})
	if last == nil {
		return 0, err
	}
	before := sort.Search(int(last.Seq), func(i int) bool {
		e, failure := c.Catalog.Entry(ctx, format.IndexStream, jet.Query{Seq: uint64(i) + 1, Next: allEntries})
		err = errors.Join(err, failure)
		return e == nil || from.Sub(e.Time) < format.StartWindow
	})
	if err != nil {
		return 0, err
	}
	return uint64(before) + 1, nil
}
