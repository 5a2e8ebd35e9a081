package catalog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// claimGrace is how long a start that has claimed a thread is waited for before it is cancelled.
const claimGrace = 3 * time.Second

func noThread(thread string) error {
	return fmt.Errorf("%w: thread %q has no run; check the id, or its runs may have expired", format.ErrNotFound, thread)
}

// threadHead reads a thread's last entry, which is nil for a new thread.
func (c *Catalog) threadHead(ctx context.Context, scope format.Scope, thread string) (*format.Entry, error) {
	if err := format.CheckID("thread id", thread); err != nil {
		return nil, err
	}
	head, err := c.Entry(ctx, format.ThreadStream, jet.Query{Last: format.ThreadSubject(scope.Tenant, thread)})
	if head != nil && !format.Sees(scope, head.Owner) {
		return nil, noThread(thread)
	}
	return head, err
}

// ClaimThread makes the run its thread's latest. The claim is a fenced append,
// made only once the run before has ended, so a thread has one live run.
func (c *Catalog) ClaimThread(ctx context.Context, scope format.Scope, start *format.StartRecord, replace bool) error {
	for try := 0; ; try++ {
		head, err := c.threadHead(ctx, scope, start.Thread)
		if err != nil {
			return err
		}
		var after uint64
		if head != nil {
			after, start.Owner = head.Seq, head.Owner
			if head.ID == start.ID { // a twin of this start, an earlier try, or the refused run whose id it takes
				claimant, err := c.Resolve(ctx, format.Scope{Tenant: scope.Tenant}, format.ThreadStream, head)
				if err != nil {
					return err
				}
				if claimant == nil || claimant.End == nil || !claimant.End.Refused {
					start.ThreadEntry = head.Seq
					return nil
				}
			}
			free, err := c.vacate(ctx, scope.Tenant, start.Thread, head, replace)
			if err != nil {
				return err
			}
			if !free {
				if jet.Sleep(ctx, jet.Backoff(try)) != nil {
					return fmt.Errorf("%w: other runs keep starting in thread %q; try again", format.ErrThreadBusy, start.Thread)
				}
				continue
			}
		}
		start.ThreadEntry, err = c.addToThread(ctx, scope.Tenant, start.Thread, after, "claim", format.Entry{ID: start.ID, Owner: start.Owner})
		if !errors.Is(err, jet.ErrFenced) {
			return err
		}
	}
}

func (c *Catalog) addToThread(ctx context.Context, tenant, thread string, after uint64, kind string, e format.Entry) (seq uint64, err error) {
	seq, _, err = c.conn.PutAfter(ctx, jet.Briefly, jet.Fenced{
		Stream: format.ThreadStream, Subject: format.ThreadSubject(tenant, thread), After: after, Data: format.MustJSON(e),
	}, jet.Always(kind+" by="+format.WriterID()))
	return seq, err
}

// vacate sees to it that the run of a thread's last entry is over, or says that it is too soon to tell.
func (c *Catalog) vacate(ctx context.Context, tenant, thread string, head *format.Entry, replace bool) (free bool, err error) {
	scope := format.Scope{Tenant: tenant}
	run, err := c.Resolve(ctx, scope, format.ThreadStream, head)
	switch {
	case err != nil:
		return false, err
	case run != nil && run.End == nil && !replace:
		return false, fmt.Errorf("%w: run %q is live in thread %q; wait for it, cancel it, or send on_conflict: replace", format.ErrThreadBusy, run.ID, thread)
	case run != nil:
		_, err = c.runs.Stop(ctx, run, format.End{Status: format.Cancelled, Reason: format.Replaced})
		if errors.Is(err, format.ErrNotFound) {
			err = nil
		}
		return true, err
	case head.ID == "" || time.Since(head.Time) > format.OrphanAge:
		return true, nil
	case time.Since(head.Time) < claimGrace:
		return false, nil
	}
	// Its start is late or dead. Should it still come, it must find itself cancelled.
	run, err = c.runs.CancelEarly(ctx, scope, c.runs.Ref(tenant, head.ID), format.Replaced)
	if errors.Is(err, format.ErrExpired) {
		err = nil
	}
	return run == nil || run.Start.ThreadEntry != head.Seq, err
}

// LatestRun reads a thread's latest run, and says whether it was dismissed.
func (c *Catalog) LatestRun(ctx context.Context, scope format.Scope, thread string) (_ *format.Run, dismissed bool, err error) {
	head, err := c.threadHead(ctx, scope, thread)
	if err != nil {
		return nil, false, err
	}
	if head == nil {
		return nil, false, noThread(thread)
	}
	if run, err := c.Resolve(ctx, scope, format.ThreadStream, head); run != nil || err != nil {
		return run.Public(), false, err
	}
	page, err := c.List(ctx, scope, Filter{Thread: thread, Limit: 1})
	if err != nil {
		return nil, false, err
	}
	if len(page.Runs) == 0 {
		return nil, false, noThread(thread)
	}
	return page.Runs[0], head.ID == "", nil
}

// Dismiss marks an ended run as no longer of interest to its thread, unless a later run has started.
func (c *Catalog) Dismiss(ctx context.Context, run *format.Run) error {
	_, err := c.addToThread(ctx, run.Tenant, run.Thread, format.SnapshotOf(run).Start.ThreadEntry, "dismiss", format.Entry{Owner: run.Owner})
	if errors.Is(err, jet.ErrFenced) {
		return nil
	}
	return err
}

// Undismiss removes the mark of Dismiss, which names the thread's owner.
func (c *Catalog) Undismiss(ctx context.Context, run *format.Run) error {
	if run.Thread == "" {
		return nil
	}
	subject := format.ThreadSubject(run.Tenant, run.Thread)
	next, err := c.Entry(ctx, format.ThreadStream, jet.Query{Seq: format.SnapshotOf(run).Start.ThreadEntry + 1, Next: subject})
	if next == nil {
		return err
	}
	return c.Remove(ctx, jet.Briefly, format.ThreadStream, subject, next.Seq, "")
}
