package catalog

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

// Thread follows the runs of one thread.
type Thread struct {
	catalog *Catalog
	scope   format.Scope
	subject string
	started chan struct{}
	stop    func()
}

// OpenThread begins to follow a thread, which need not have a run yet. Close it when done.
func (c *Catalog) OpenThread(ctx context.Context, scope format.Scope, thread string) (*Thread, error) {
	if _, err := c.threadHead(ctx, scope, thread); err != nil {
		return nil, err
	}
	t := &Thread{catalog: c, scope: scope, subject: format.ThreadSubject(scope.Tenant, thread), started: make(chan struct{}, 1)}
	var err error
	t.stop, err = c.conn.Listen(format.StartedSubject(scope.Tenant, thread), func(*nats.Msg) { runlog.Signal(t.started) })
	return t, err
}

// Next returns the first run at or after a place in the thread, and its place.
// If there is none it waits up to wait for one, and then returns nil.
func (t *Thread) Next(ctx context.Context, from uint64, wait time.Duration) (*format.Run, uint64, error) {
	for at := max(from, 1); ; {
		e, err := t.catalog.Entry(ctx, format.ThreadStream, jet.Query{Seq: at, Next: t.subject})
		if err != nil {
			return nil, 0, err
		}
		if e != nil {
			run, err := t.catalog.Resolve(ctx, t.scope, format.ThreadStream, e)
			if run != nil || err != nil {
				return run.Public(), e.Seq, err
			}
			at = e.Seq + 1
			continue
		}
		if wait <= 0 {
			return nil, 0, nil
		}
		select {
		case <-t.started:
			at, wait = max(from, 1), 0
		case <-time.After(wait):
			return nil, 0, nil
		case <-ctx.Done():
			return nil, 0, context.Cause(ctx)
		}
	}
}

// Missing explains why the thread has no run at a place.
func (t *Thread) Missing(ctx context.Context, place uint64) error {
	msg, err := t.catalog.conn.Get(ctx, jet.Briefly, format.ThreadStream, jet.Query{Seq: place})
	if err != nil {
		return err
	}
	newest, err := t.catalog.conn.Get(ctx, jet.Briefly, format.ThreadStream, jet.Query{Last: "rejoin.thread.>"})
	if err != nil {
		return err
	}
	if msg != nil && msg.Subject != t.subject || msg == nil && newest != nil && place > newest.Seq {
		return fmt.Errorf("%w: the id is not from this thread; send one that it gave you, or none", format.ErrBadCursor)
	}
	return fmt.Errorf("%w: the run at that id is no longer stored; follow the thread from its start", format.ErrExpired)
}

// Close stops following.
func (t *Thread) Close() { t.stop() }
