package streams

import (
	"context"
	"errors"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Get reads a run.
func (s *Store) Get(ctx context.Context, scope Scope, id string) (*Run, error) {
	run, err := s.runs.Get(ctx, scope, id)
	return run.Public(), err
}

// Head reads the latest head of the run's backend response. It is nil until there is one.
func (s *Store) Head(ctx context.Context, run *Run) (*Head, error) {
	return s.runs.Head(ctx, format.SnapshotOf(run))
}

// Request opens what the run was started with: [Start.Request]. After [Start.DropRequest] has let it go, the error is [ErrExpired].
func (s *Store) Request(ctx context.Context, run *Run) ([]byte, error) {
	return s.runs.Request(ctx, format.SnapshotOf(run))
}

// Read opens a run for reading strictly after a cursor. Close the reader when done.
func (s *Store) Read(ctx context.Context, scope Scope, id string, after Cursor) (*Reader, error) {
	return s.runs.Read(ctx, scope, id, after)
}

// Timeline lists a run's milestones. Past 1,000 it leaves some out, and says so.
func (s *Store) Timeline(ctx context.Context, scope Scope, id string) (all []Milestone, truncated bool, err error) {
	return s.runs.Timeline(ctx, scope, id)
}

// Push opens a pushed run for writing. index is how many events come before
// those that will be appended, or [AnyIndex]: with an index, events that the run
// has already are skipped, so a push can be repeated.
//
// If the run has ended, the error is [ErrEnded] and the run is returned with it.
func (s *Store) Push(ctx context.Context, scope Scope, id string, index int64) (*Writer, *Run, error) {
	return s.runs.Push(ctx, scope, id, index)
}

// Stop ends a run, through its writer if one answers and over its head if not.
// If the run has ended already, that end stands. It returns the ended run.
func (s *Store) Stop(ctx context.Context, run *Run, end End) (*Run, error) {
	ended, err := s.runs.Stop(ctx, format.SnapshotOf(run), end)
	return ended.Public(), err
}

// Cancel stops a run and returns it. If there is no such run yet it returns
// nil, and a run that starts under the id within a minute is cancelled undone.
func (s *Store) Cancel(ctx context.Context, scope Scope, id string) (*Run, error) {
	if err := format.CheckID("run id", id); err != nil {
		return nil, err
	}
	run, err := s.runs.CancelEarly(ctx, scope, s.runs.Ref(scope.Tenant, id), Requested)
	if run == nil {
		return nil, err
	}
	return s.Stop(ctx, run.Public(), End{Status: Cancelled, Reason: Requested})
}

// Delete cancels a run and removes all that is stored for it.
func (s *Store) Delete(ctx context.Context, scope Scope, id string) error {
	run, err := s.runs.Get(ctx, scope, id)
	if errors.Is(err, ErrExpired) && scope.User == "" { // its owner is no longer known
		return s.runs.Erase(ctx, s.runs.Ref(scope.Tenant, id), nil)
	}
	if err == nil {
		run, err = s.runs.Stop(ctx, run, End{Status: Cancelled, Reason: Requested})
	}
	if err != nil {
		return err
	}
	err = errors.Join(s.jobs.Remove(ctx, jet.Briefly, run.Tenant, run.Start), s.catalog.Withdraw(ctx, jet.Briefly, run.Tenant, run.Start, false))
	if err != nil {
		return err
	}
	return s.runs.Erase(ctx, run.Ref, run)
}
