package producer

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/rejoin-stream/rejoin/streams"
)

// StartOptions describe a run that a program starts and writes itself. All are optional.
type StartOptions struct {
	// Tenant defaults to "default". User is the JWT subject that may read the run.
	Tenant, User string
	ID, Thread   string
	// Replace cancels the thread's live run instead of failing with [streams.ErrThreadBusy].
	Replace  bool
	Metadata json.RawMessage
}

// Stream is a run that the program writes itself. Nobody can take it over: if
// the program dies, the run fails at the idle limit. It is safe for concurrent use.
type Stream struct{ events }

// Start creates a run and opens it for writing. Call [Stream.End] on every path.
// It fails with [streams.ErrIDTaken] if the id has been used.
func Start(ctx context.Context, store *streams.Store, opts StartOptions) (*Stream, error) {
	scope := streams.Scope{Tenant: cmp.Or(opts.Tenant, "default"), User: opts.User}
	run, created, err := store.Start(ctx, scope, streams.Start{ID: opts.ID, Thread: opts.Thread, Replace: opts.Replace, Metadata: opts.Metadata})
	if err != nil {
		return nil, err
	}
	if !created {
		return nil, fmt.Errorf("%w: run %q exists", streams.ErrIDTaken, run.ID)
	}
	w, _, err := store.Push(ctx, scope, run.ID, streams.AnyIndex)
	if err != nil {
		return nil, err
	}
	if err := w.Listen(); err != nil {
		w.Close()
		return nil, err
	}
	return &Stream{events{w}}, nil
}

// ID is the run's id.
func (s *Stream) ID() string { return s.writer.Run().ID }

// Context ends when the run is cancelled or has ended.
func (s *Stream) Context() context.Context { return s.writer.Context() }

// End stores what has been emitted, and then completes the run, or fails it if
// cause is not nil. If the run was cancelled first, that stands, and the error is [streams.ErrEnded].
func (s *Stream) End(cause error) error {
	defer s.writer.Close()
	want := outcome(cause, streams.TaskError)
	run, err := s.writer.End(want)
	if err == nil && run.Status != want.Status {
		return fmt.Errorf("%w: it had ended as %s", streams.ErrEnded, run.Status)
	}
	return err
}
