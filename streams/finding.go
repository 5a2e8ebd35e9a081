package streams

import (
	"context"
	"time"
)

// List reads a page of runs. Its cost follows the page, not the store.
func (s *Store) List(ctx context.Context, scope Scope, f Filter) (Page, error) {
	return s.catalog.List(ctx, scope, f)
}

// LatestRun reads a thread's latest run, and says whether it was dismissed.
func (s *Store) LatestRun(ctx context.Context, scope Scope, thread string) (run *Run, dismissed bool, err error) {
	return s.catalog.LatestRun(ctx, scope, thread)
}

// Dismiss marks an ended run as no longer of interest to its thread, unless a later run has started.
func (s *Store) Dismiss(ctx context.Context, run *Run) error { return s.catalog.Dismiss(ctx, run) }

// OpenThread begins to follow a thread, which need not have a run yet. Close it when done.
func (s *Store) OpenThread(ctx context.Context, scope Scope, thread string) (*Thread, error) {
	return s.catalog.OpenThread(ctx, scope, thread)
}

// Await marks a run as awaited by a caller that has tried the same start try times before.
// It waits until the given time at most, if that is set. Call leave when it has its answer
// or goes without; only the first call counts. Without an answer, [Store.Abandoned] finds the run.
func (s *Store) Await(scope Scope, run *Run, try int, until time.Time) (leave func(answered bool)) {
	return s.catalog.Await(scope, run, try, until)
}

// Abandoned returns the run of an earlier try of this start, whose caller left without an answer.
// It is nil if there is none, or if that run failed. Of several retries, each gets another run.
func (s *Store) Abandoned(ctx context.Context, scope Scope, st Start, try int) (*Run, error) {
	return s.catalog.Abandoned(ctx, scope, s.keys[0].Fingerprint(st.digest()), try)
}
