package streams

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
)

// claimGrace is how long a start that has claimed a thread is waited for before it is cancelled.
const claimGrace = 3 * time.Second

// entry points from the index, a thread or the job queue to a run.
type entry struct {
	Tenant string `json:"tenant,omitempty"`
	ID     string `json:"id,omitempty"`
	// A thread's entries carry its owner. One without an ID dismisses the run before it.
	Owner string `json:"owner,omitempty"`

	seq  uint64
	time time.Time
}

// entry reads one entry. It is nil if there is none.
func (s *Store) entry(ctx context.Context, stream string, q query) (*entry, error) {
	msg, err := s.get(ctx, patient, stream, q)
	if err != nil || msg == nil {
		return nil, err
	}
	e := &entry{seq: msg.Seq, time: msg.Time}
	if err := json.Unmarshal(msg.Data, e); err != nil {
		return nil, fmt.Errorf("message %d of %s is damaged: %w", msg.Seq, stream, err)
	}
	return e, nil
}

// resolve reads the run that an entry points to. It is nil unless the run points back.
func (s *Store) resolve(ctx context.Context, scope Scope, stream string, e *entry) (*Run, error) {
	if e.ID == "" {
		return nil, nil
	}
	run, _, err := s.load(ctx, scope, s.ref(scope.Tenant, e.ID))
	if errors.Is(err, ErrNotFound) || errors.Is(err, ErrExpired) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	back := run.start.IndexEntry
	switch stream {
	case threadStream:
		back = run.start.ThreadEntry
	case jobStream:
		back = run.start.Job
	}
	if back != e.seq {
		return nil, nil
	}
	return run, nil
}

func noThread(thread string) error {
	return fmt.Errorf("%w: thread %q has no run; check the id, or its runs may have expired", ErrNotFound, thread)
}

// threadHead reads a thread's last entry, which is nil for a new thread.
func (s *Store) threadHead(ctx context.Context, scope Scope, thread string) (*entry, error) {
	if err := checkID("thread id", thread); err != nil {
		return nil, err
	}
	head, err := s.entry(ctx, threadStream, query{Last: threadSubject(scope.Tenant, thread)})
	if head != nil && !scope.sees(head.Owner) {
		return nil, noThread(thread)
	}
	return head, err
}

// claimThread makes the run its thread's latest. The claim is a fenced append,
// made only once the run before has ended, so a thread has one live run.
func (s *Store) claimThread(ctx context.Context, scope Scope, start *startRecord, replace bool) error {
	for try := 0; ; try++ {
		head, err := s.threadHead(ctx, scope, start.Thread)
		if err != nil {
			return err
		}
		var after uint64
		if head != nil {
			after, start.Owner = head.seq, head.Owner
			if head.ID == start.ID { // a twin of this start, an earlier try, or the refused run whose id it takes
				claimant, err := s.resolve(ctx, Scope{Tenant: scope.Tenant}, threadStream, head)
				if err != nil {
					return err
				}
				if claimant == nil || claimant.End == nil || !claimant.End.Refused {
					start.ThreadEntry = head.seq
					return nil
				}
			}
			free, err := s.vacate(ctx, scope.Tenant, start.Thread, head, replace)
			if err != nil {
				return err
			}
			if !free {
				if sleep(ctx, backoff(try)) != nil {
					return fmt.Errorf("%w: other runs keep starting in thread %q; try again", ErrThreadBusy, start.Thread)
				}
				continue
			}
		}
		claim := mustJSON(entry{ID: start.ID, Owner: start.Owner})
		start.ThreadEntry, err = s.putAfter(ctx, patient, threadStream, threadSubject(scope.Tenant, start.Thread), after, "claim by="+writerID(), claim)
		if !errors.Is(err, errFenced) {
			return err
		}
	}
}

// vacate sees to it that the run of a thread's last entry is over, or says that it is too soon to tell.
func (s *Store) vacate(ctx context.Context, tenant, thread string, head *entry, replace bool) (free bool, err error) {
	scope := Scope{Tenant: tenant}
	run, err := s.resolve(ctx, scope, threadStream, head)
	switch {
	case err != nil:
		return false, err
	case run != nil && run.End == nil && !replace:
		return false, fmt.Errorf("%w: run %q is live in thread %q; wait for it, cancel it, or send on_conflict: replace", ErrThreadBusy, run.ID, thread)
	case run != nil:
		_, err = s.Stop(ctx, run, End{Status: Cancelled, Reason: Replaced})
		if errors.Is(err, ErrNotFound) {
			err = nil
		}
		return true, err
	case head.ID == "" || time.Since(head.time) > orphanAge:
		return true, nil
	case time.Since(head.time) < claimGrace:
		return false, nil
	}
	// Its start is late or dead. Should it still come, it must find itself cancelled.
	run, err = s.cancelEarly(ctx, scope, s.ref(tenant, head.ID), Replaced)
	if errors.Is(err, ErrExpired) {
		err = nil
	}
	return run == nil || run.start.ThreadEntry != head.seq, err
}

// LatestRun reads a thread's latest run, and says whether it was dismissed.
func (s *Store) LatestRun(ctx context.Context, scope Scope, thread string) (run *Run, dismissed bool, err error) {
	head, err := s.threadHead(ctx, scope, thread)
	if err != nil {
		return nil, false, err
	}
	if head == nil {
		return nil, false, noThread(thread)
	}
	if run, err = s.resolve(ctx, scope, threadStream, head); run != nil || err != nil {
		return run, false, err
	}
	page, err := s.List(ctx, scope, Filter{Thread: thread, Limit: 1})
	if err != nil {
		return nil, false, err
	}
	if len(page.Runs) == 0 {
		return nil, false, noThread(thread)
	}
	return page.Runs[0], head.ID == "", nil
}

// Dismiss marks an ended run as no longer of interest to its thread, unless a later run has started.
func (s *Store) Dismiss(ctx context.Context, run *Run) error {
	_, err := s.putAfter(ctx, patient, threadStream, threadSubject(run.Tenant, run.Thread), run.start.ThreadEntry, "dismiss by="+writerID(), mustJSON(entry{Owner: run.Owner}))
	if errors.Is(err, errFenced) {
		return nil
	}
	return err
}

// Thread follows the runs of one thread.
type Thread struct {
	store   *Store
	scope   Scope
	subject string
	started chan struct{}
	stop    func()
}

// OpenThread begins to follow a thread, which need not have a run yet. Close it when done.
func (s *Store) OpenThread(ctx context.Context, scope Scope, thread string) (*Thread, error) {
	if _, err := s.threadHead(ctx, scope, thread); err != nil {
		return nil, err
	}
	t := &Thread{store: s, scope: scope, subject: threadSubject(scope.Tenant, thread), started: make(chan struct{}, 1)}
	var err error
	t.stop, err = s.hub.listen(startedSubject(scope.Tenant, thread), func(*nats.Msg) { signal(t.started) })
	return t, err
}

// Next returns the first run at or after a place in the thread, and its place.
// If there is none it waits up to wait for one, and then returns nil.
func (t *Thread) Next(ctx context.Context, from uint64, wait time.Duration) (*Run, uint64, error) {
	for at := max(from, 1); ; {
		e, err := t.store.entry(ctx, threadStream, query{Seq: at, Next: t.subject})
		if err != nil {
			return nil, 0, err
		}
		if e != nil {
			run, err := t.store.resolve(ctx, t.scope, threadStream, e)
			if run != nil || err != nil {
				return run, e.seq, err
			}
			at = e.seq + 1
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
	msg, err := t.store.get(ctx, patient, threadStream, query{Seq: place})
	if err != nil {
		return err
	}
	newest, err := t.store.get(ctx, patient, threadStream, query{Last: "rejoin.thread.>"})
	if err != nil {
		return err
	}
	if msg != nil && msg.Subject != t.subject || msg == nil && newest != nil && place > newest.Seq {
		return fmt.Errorf("%w: the id is not from this thread; send one that it gave you, or none", ErrBadCursor)
	}
	return fmt.Errorf("%w: the run at that id is no longer stored; follow the thread from its start", ErrExpired)
}

// Close stops following.
func (t *Thread) Close() { t.stop() }
