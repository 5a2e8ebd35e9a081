package streams

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/jobs"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

const maxMetadata = 16 << 10

// Start describes a run to start.
type Start struct {
	// ID is made up if it is empty.
	ID     string
	Thread string
	// Replace cancels the thread's live run instead of failing with [ErrThreadBusy].
	Replace bool
	// Metadata is JSON of at most 16 KiB. It is not sealed.
	Metadata json.RawMessage
	// Backend or Task names who does the run. With neither, its events are pushed.
	Backend, Task string
	// Request is stored sealed, for whoever does the run.
	Request []byte
	// DropRequest gives Request away: the caller must not change it, and the store lets it go
	// once the run has completed or been cancelled. Otherwise it is kept as long as the run.
	DropRequest bool
	// Identity is what of the request must be equal in a repeated start.
	Identity [][]byte
	// Expect is JSON for the run's readers and its producer: what the request shows of its reply. It is not sealed.
	Expect json.RawMessage
	// Again lets the start take the id of a run that was [End.Refused], which can then no longer be read.
	Again  bool
	Limits Limits
	// MaxLive is the most live runs that the tenant may have, or 0 for any number.
	MaxLive int
	// MaxStore is about the most bytes that the tenant may have stored, or 0 for any. It holds for this run's events too.
	MaxStore int64
	// CancelUnread, if set, cancels the run once it has had no reader for that long: see [Reader.Attend]. It is a second or more.
	CancelUnread time.Duration
	// Admit, if set, may refuse a run that is new. A repeated start does not call it.
	Admit func() error

	retryOf *format.Snapshot
	payer   format.Account // for the request, until the run and so its owner are known
}

func (st *Start) check() error {
	if err := format.CheckID("run id", st.ID); err != nil {
		return err
	}
	if st.Thread != "" {
		if err := format.CheckID("thread id", st.Thread); err != nil {
			return err
		}
	}
	if len(st.Metadata) > maxMetadata {
		return fmt.Errorf("%w: metadata is %d bytes long; the most is %d", ErrInvalid, len(st.Metadata), maxMetadata)
	}
	if len(st.Expect) > maxMetadata || len(st.Expect) > 0 && !json.Valid(st.Expect) {
		return fmt.Errorf("%w: Expect must be JSON of at most %d bytes", ErrInvalid, maxMetadata)
	}
	if len(st.Metadata) > 0 && !json.Valid(st.Metadata) {
		return fmt.Errorf("%w: metadata is not JSON", ErrInvalid)
	}
	if st.CancelUnread != 0 && st.CancelUnread < time.Second {
		return fmt.Errorf("%w: CancelUnread is %s; the least is a second", ErrInvalid, st.CancelUnread)
	}
	_, err := jobs.QueueName(st.Backend, st.Task)
	return err
}

func (st *Start) digest() []byte {
	h := sha256.New()
	for _, part := range append([][]byte{[]byte(st.Thread), []byte(st.Backend), []byte(st.Task), st.Metadata}, st.Identity...) {
		_, _ = fmt.Fprintf(h, "%d:", len(part))
		h.Write(part)
	}
	return h.Sum(nil)
}

// Start creates a run, or returns the run that the same start created before.
//
// The start record is the commit. All that must exist for the run to end, its
// job above all, is written before it; what a crash leaves without one is ignored.
func (s *Store) Start(ctx context.Context, scope Scope, st Start) (run *Run, created bool, err error) {
	started, created, err := s.start(ctx, scope, st, cmp.Or(st.ID, newID()))
	return started.Public(), created, err
}

// StartReading is [Store.Start] and then [Store.Read], but quicker for a run that is new.
func (s *Store) StartReading(ctx context.Context, scope Scope, st Start, after Cursor) (*Reader, error) {
	id := cmp.Or(st.ID, newID())
	err := format.CheckID("run id", id)
	if err != nil {
		return nil, err
	}
	r := s.runs.ReadBegun(scope, s.runs.Ref(scope.Tenant, id), func() (run *format.Snapshot) {
		var created bool
		if run, created, err = s.start(ctx, scope, st, id); err != nil || !created || !after.IsZero() {
			return nil
		}
		return run
	})
	if r != nil || err != nil {
		return r, err
	}
	return s.runs.Read(ctx, scope, id, after)
}

func newID() string { return "run_" + strings.ToLower(rand.Text()[:20]) }

func (s *Store) start(ctx context.Context, scope Scope, st Start, id string) (run *format.Snapshot, created bool, err error) {
	chosen := st.ID != ""
	st.ID = id
	if err := st.check(); err != nil {
		return nil, false, err
	}
	// A caller that leaves must not leave half a start behind.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), format.StartWindow)
	defer cancel()
	r, digest := s.runs.Ref(scope.Tenant, st.ID), sync.OnceValue(st.digest)

	var last *format.Stored // of the subject, which has no run that stands in the way
	var free time.Time
	if chosen {
		free = time.Now()
		if run, last, err = s.started(ctx, scope, r, digest(), st.Again); run != nil || err != nil {
			return run, false, err
		}
	}
	if st.Admit != nil {
		if err := st.Admit(); err != nil {
			return nil, false, err
		}
	}
	st.payer = format.Account{Tenant: scope.Tenant, User: scope.User, Since: time.Now(), Cap: st.MaxStore}
	if err := s.layout.Admit(ctx, r.Stream(), layout.Starts(), st.payer, len(st.Metadata)+len(st.Expect)+min(len(st.Request), runlog.MaxInline)); err != nil {
		return nil, false, err
	}
	start := &format.StartRecord{
		ID: st.ID, Owner: scope.User, Thread: st.Thread, Backend: st.Backend, Task: st.Task, Metadata: st.Metadata,
		Limits: s.limits(st.Limits), Expect: st.Expect, DropRequest: st.DropRequest, TenantCap: st.MaxStore, CancelUnread: st.CancelUnread,
	}
	if old := st.retryOf; old != nil {
		start.Owner, start.RetryOf, start.Inherit = old.Owner, old.ID, old.Origin()
	}
	var begun *format.Snapshot
	if s.jobs.Serves(st.Backend, st.Task) {
		var given []byte
		if st.DropRequest {
			given = st.Request
		}
		done := s.runs.Starting(r, start, given)
		defer func() { done(begun) }()
	}
	guard := s.jobs.Guard(ctx, scope.Tenant, start)
	if err := s.prepare(ctx, scope, r, &st, start, digest); err != nil {
		s.abandon(ctx, r, st.payer, start, nil, err)
		return nil, false, err
	}
	for {
		run, err = s.runs.Begin(ctx, r, start, last, free, guard)
		if errors.Is(err, jobs.ErrLost) {
			err = fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
		if !errors.Is(err, jet.ErrFenced) {
			break
		}
		free = time.Now()
		if run, last, err = s.started(ctx, scope, r, digest(), st.Again); run != nil || err != nil {
			s.abandon(ctx, r, st.payer, start, run, err)
			return run, false, err
		}
	}
	if err != nil {
		s.abandon(ctx, r, st.payer, start, nil, err)
		return nil, false, err
	}
	s.layout.Count(st.payer, -start.Request.Stored)
	s.layout.Count(run.Account(), start.Request.Stored)
	s.catalog.Announce(run)
	s.runs.WatchReaders(run, true)
	if start.Cancelled != "" {
		run, err = s.runs.Finish(ctx, run, End{Status: Cancelled, Reason: start.Cancelled})
	}
	begun = run
	return run, true, err
}

// started finds the run that this start made before. Failing that, it returns the record
// that a new start must follow, if any: an early cancel, or the end of a refused run.
func (s *Store) started(ctx context.Context, scope Scope, r format.Ref, digest []byte, again bool) (run *format.Snapshot, last *format.Stored, err error) {
	run, last, err = s.runs.Load(ctx, scope, r)
	switch {
	case errors.Is(err, ErrNotFound) && (last == nil || last.State.Kind == format.KindCancel), err == nil && again && run.End != nil && run.End.Refused:
		return nil, last, nil
	case err != nil:
		return nil, nil, err
	case !s.keys.Matches(run.Start.Fingerprint, digest):
		return run, nil, fmt.Errorf("%w: run %q was started with a different request; use another id", ErrIDTaken, r.ID)
	}
	return run, nil, nil
}

// prepare writes what the start record refers to, side by side as far as it can.
func (s *Store) prepare(ctx context.Context, scope Scope, r format.Ref, st *Start, start *format.StartRecord, digest func() []byte) error {
	var writes errgroup.Group
	writes.Go(func() (err error) {
		start.Request, err = s.runs.WriteBlob(ctx, jet.Briefly, r, st.payer, st.Request, runlog.MaxInline)
		return err
	})
	if st.Replace && writes.Wait() != nil { // no run is cancelled for a request that has no room
		return writes.Wait()
	}
	if st.Thread != "" {
		if err := s.catalog.ClaimThread(ctx, scope, start, st.Replace); err != nil {
			return cmp.Or(writes.Wait(), err)
		}
	}
	writes.Go(func() error { return s.catalog.Enter(ctx, scope, start) })
	err := s.jobs.Add(ctx, scope.Tenant, start, len(st.Request), st.MaxLive)
	start.Fingerprint = s.keys[0].Fingerprint(digest())
	return cmp.Or(writes.Wait(), err)
}

// abandon removes what a start wrote before it failed or lost to winner.
// After ErrUnavailable the start may be stored after all, so everything stays.
func (s *Store) abandon(ctx context.Context, r format.Ref, payer format.Account, start *format.StartRecord, winner *format.Snapshot, cause error) {
	if errors.Is(cause, ErrUnavailable) {
		return
	}
	s.runs.DropBlob(r, payer, start.Request)
	twins := winner != nil && winner.Start.ThreadEntry == start.ThreadEntry // they share one thread entry
	err := errors.Join(s.jobs.Remove(ctx, jet.Once, r.Tenant, start), s.catalog.Withdraw(ctx, jet.Once, r.Tenant, start, twins))
	if err != nil {
		s.conn.Log.Debug("leftovers of a start remain until they are swept", "run", start.ID, "error", err)
	}
}

// Retry starts a run that continues a failed one from its last checkpoint, or
// from nothing if it has none. Of st, it uses ID, MaxLive, MaxStore, CancelUnread and Admit.
func (s *Store) Retry(ctx context.Context, scope Scope, id string, st Start) (run *Run, created bool, err error) {
	old, err := s.runs.Get(ctx, scope, id)
	switch {
	case err != nil:
		return nil, false, err
	case old.Pushed():
		return nil, false, fmt.Errorf("%w: run %q was pushed, so there is no request to repeat; start a new run", ErrWrongState, id)
	case old.Status != Failed:
		return nil, false, fmt.Errorf("%w: run %q is %s, and only a failed run can be retried", ErrWrongState, id, old.Status)
	}
	release, err := s.runs.HoldRequest(ctx, scope, old)
	if err != nil {
		return nil, false, err
	}
	defer release()
	request, err := s.runs.Request(ctx, old)
	if err != nil {
		return nil, false, err
	}
	return s.Start(ctx, scope, Start{
		ID: st.ID, MaxLive: st.MaxLive, MaxStore: st.MaxStore, Admit: st.Admit, CancelUnread: cmp.Or(st.CancelUnread, old.Start.CancelUnread),
		Thread: old.Thread, Metadata: old.Metadata, Backend: old.Backend, Task: old.Task, Limits: old.Limits, Expect: old.Expect,
		Request: request, DropRequest: old.Start.DropRequest, Identity: [][]byte{[]byte("retry"), []byte(id)}, retryOf: old,
	})
}
