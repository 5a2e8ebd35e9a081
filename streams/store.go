package streams

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/rejoin-stream/rejoin/streams/internal/catalog"
	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
	"github.com/rejoin-stream/rejoin/streams/internal/jobs"
	"github.com/rejoin-stream/rejoin/streams/internal/layout"
	"github.com/rejoin-stream/rejoin/streams/internal/runlog"
)

// Options configure a [Store]. Only Connection and Secrets are required.
type Options struct {
	Connection Connection
	// Name identifies the connection in NATS monitoring.
	Name string
	// Secrets seal requests and checkpoints: the first seals, any of them opens.
	Secrets []string
	// Manage applies Replicas, Retention, MaxStore and Limits.MaxRunTime to
	// streams that exist. Without it they only shape streams that are missing,
	// so a worker left at its defaults cannot shorten everyone's retention.
	Manage bool
	// Replicas is never lowered. The default is 1.
	Replicas int
	// Shards is fixed when the streams are made. Zero takes what is stored, or 4.
	Shards int
	// Retention is how long a run outlasts the longest run time. The default is 24 hours.
	Retention time.Duration
	// MaxStore is the size of all streams together, per replica. The default is 10 GiB.
	MaxStore int64
	// Limits apply to runs started through this store, and cap runs done through it.
	Limits Limits
	// MaxBatchEvents is the most events in one record, from 1 to the default of 1,000.
	MaxBatchEvents int
	Logger         *slog.Logger
	Metrics        prometheus.Registerer
}

// Store is a connection to the runs in one NATS account. It is safe for concurrent use.
type Store struct {
	opts    Options
	conn    *jet.Conn
	layout  *layout.Streams
	keys    format.Keyring
	runs    *runlog.Log
	catalog *catalog.Catalog
	jobs    *jobs.Jobs
}

// Open connects and creates the streams that are missing. Any number of
// processes may do so at once. ctx bounds only the opening.
func Open(ctx context.Context, opts Options) (*Store, error) {
	opts.MaxBatchEvents = cmp.Or(opts.MaxBatchEvents, format.MaxRecordEvents)
	if opts.MaxBatchEvents < 1 || opts.MaxBatchEvents > format.MaxRecordEvents {
		return nil, fmt.Errorf("%w: MaxBatchEvents must be from 1 to %d", ErrInvalid, format.MaxRecordEvents)
	}
	keys, err := format.NewKeyring(opts.Secrets)
	if err != nil {
		return nil, err
	}
	s := &Store{opts: opts, keys: keys}
	if s.conn, err = jet.Connect(opts.Connection, cmp.Or(opts.Name, "rejoin"), cmp.Or(opts.Logger, slog.Default())); err != nil {
		return nil, err
	}
	s.layout, err = layout.Open(ctx, s.conn, layout.Options{
		Manage: opts.Manage, Shards: opts.Shards, Replicas: opts.Replicas,
		Retention: opts.Retention, MaxRunTime: opts.Limits.MaxRunTime, MaxStore: opts.MaxStore,
	})
	if err != nil {
		s.conn.Close()
		return nil, err
	}
	s.runs = runlog.New(s.conn, s.layout, keys, opts.MaxBatchEvents, opts.Metrics)
	s.catalog = catalog.New(s.conn, s.runs)
	s.jobs = jobs.New(s.conn, s.runs, s.catalog, opts.Limits)
	s.register()
	return s, nil
}

// Ready reports whether NATS is connected and answering.
func (s *Store) Ready(ctx context.Context) error { return s.conn.Ping(ctx) }

// Close stops the store's work and disconnects. Unfinished runs stay as they are.
func (s *Store) Close() {
	s.runs.Close()
	s.conn.Close()
}

// limits completes a run's own limits. No run may outlast what the streams keep.
func (s *Store) limits(own Limits) Limits {
	l := format.FillLimits(format.FillLimits(own, s.opts.Limits), Limits{MaxRunTime: s.layout.MaxRunTime, IdleTimeout: 20 * time.Minute, MaxEventSize: 32 << 20, MaxRunSize: 256 << 20})
	l.MaxRunTime = min(l.MaxRunTime, s.layout.MaxRunTime+s.layout.Retention)
	return l
}
