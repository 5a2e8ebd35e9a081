package format

import "errors"

// Errors are wrapped with their particulars: test for them with [errors.Is].
var (
	// ErrInvalid is an id, name or value that cannot be stored.
	ErrInvalid = errors.New("invalid input")
	// ErrNotFound also stands for a run or thread outside the caller's [Scope].
	ErrNotFound = errors.New("not found")
	// ErrExpired is a run whose first records have passed the retention.
	ErrExpired = errors.New("the run has expired")
	// ErrBadCursor is a cursor that is malformed or names no event of the run.
	ErrBadCursor = errors.New("bad cursor")
	// ErrIDTaken is a start whose id belongs to a different request.
	ErrIDTaken = errors.New("the run id is taken")
	// ErrThreadBusy is a start in a thread that has a live run.
	ErrThreadBusy = errors.New("the thread has a live run")
	// ErrWrongState is a push to a producer's run, or a retry of one that has not failed.
	ErrWrongState = errors.New("not possible for this run")
	// ErrEventGap is a push that would leave a hole in the run.
	ErrEventGap = errors.New("events are missing")
	// ErrEnded is a write to a run that has ended or has another owner.
	ErrEnded = errors.New("the run takes no more events")
	// ErrEventTooLarge is an event or checkpoint past [Limits.MaxEventSize].
	ErrEventTooLarge = errors.New("event too large")
	// ErrRunTooLarge is an event that would take a run past [Limits.MaxRunSize].
	ErrRunTooLarge = errors.New("run too large")
	// ErrTooManyRuns is a start past the tenant's limit of live runs.
	ErrTooManyRuns = errors.New("too many live runs")
)
