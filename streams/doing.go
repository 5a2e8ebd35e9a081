package streams

import (
	"context"
	"sync"
	"time"

	"github.com/rejoin-stream/rejoin/streams/internal/compactor"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

// Queue returns the queue of a backend or of a task. A job that is not renewed within lease is offered again.
func (s *Store) Queue(backend, task string, lease time.Duration) (*Queue, error) {
	return s.jobs.Queue(backend, task, lease)
}

// HasBackend reports whether any producer has ever offered to do the backend's runs.
func (s *Store) HasBackend(ctx context.Context, backend string) (bool, error) {
	return s.jobs.HasBackend(ctx, backend)
}

// Sweep ends the overdue runs that no owner will, until ctx ends: those that
// no producer takes, pushed ones whose writer is gone, and those whose producer
// died with no other to follow. shortest holds any limits below the store's.
// It also compacts the runs that have ended.
func (s *Store) Sweep(ctx context.Context, shortest Limits) {
	defer s.runs.AnswerAsGateway()()
	var compacting sync.WaitGroup
	defer compacting.Wait()
	compacting.Go(func() {
		(&compactor.Compactor{Conn: s.conn, Layout: s.layout, Runs: s.runs, Catalog: s.catalog}).Run(ctx)
	})
	s.jobs.Sweep(ctx, format.CapLimits(s.limits(Limits{}), shortest))
}

// SubscribeNotices has a notice kept for every run that ends from now on, in any process.
func (s *Store) SubscribeNotices(ctx context.Context) error { return s.jobs.SubscribeNotices(ctx) }

// Notices hands each notice to handle, in one of the processes that call this,
// until ctx ends. Up to 32 are handled at once. handle must return within 20
// seconds: 0 when it is done, or how long to wait before it gets the notice again.
func (s *Store) Notices(ctx context.Context, handle func(context.Context, Notice) (retryAfter time.Duration)) error {
	return s.jobs.Notices(ctx, handle)
}
