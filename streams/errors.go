package streams

import (
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// Errors are wrapped with their particulars: test for them with [errors.Is].
var (
	// ErrInvalid is an id, name or value that cannot be stored.
	ErrInvalid = format.ErrInvalid
	// ErrNotFound also stands for a run or thread outside the caller's [Scope].
	ErrNotFound = format.ErrNotFound
	// ErrExpired is a run whose first records have passed the retention.
	ErrExpired = format.ErrExpired
	// ErrBadCursor is a cursor that is malformed or names no event of the run.
	ErrBadCursor = format.ErrBadCursor
	// ErrIDTaken is a start whose id belongs to a different request.
	ErrIDTaken = format.ErrIDTaken
	// ErrThreadBusy is a start in a thread that has a live run.
	ErrThreadBusy = format.ErrThreadBusy
	// ErrWrongState is a push to a producer's run, or a retry of one that has not failed.
	ErrWrongState = format.ErrWrongState
	// ErrEventGap is a push that would leave a hole in the run.
	ErrEventGap = format.ErrEventGap
	// ErrEnded is a write to a run that has ended or has another owner.
	ErrEnded = format.ErrEnded
	// ErrEventTooLarge is an event or checkpoint past [Limits.MaxEventSize].
	ErrEventTooLarge = format.ErrEventTooLarge
	// ErrRunTooLarge is an event that would take a run past [Limits.MaxRunSize].
	ErrRunTooLarge = format.ErrRunTooLarge
	// ErrTooManyRuns is a start past the tenant's limit of live runs.
	ErrTooManyRuns = format.ErrTooManyRuns
	// ErrFull means that the store has no room.
	ErrFull = jet.ErrFull
	// ErrUnavailable means that NATS did not answer in time. Trying again may help.
	ErrUnavailable = jet.ErrUnavailable
)
