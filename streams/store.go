package streams

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/rejoin-stream/rejoin/internal/fair"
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
	// Manage has Open call [Store.Manage]. Without it, Replicas, Retention, CompactAfter, MaxStore and
	// Limits.MaxRunTime shape only a new store, so a worker cannot shorten everyone's retention.
	Manage bool
	// Replicas is never lowered. The default is 1.
	Replicas int
	// Shards is fixed when the streams are made. Zero takes what is stored, or 4.
	Shards int
	// Retention is how long a run outlasts the longest run time. Zero takes what is stored, or 24 hours.
	Retention time.Duration
	// CompactAfter is how long after its end a run leaves the log, for one compressed copy. Zero takes what is stored, or 10 minutes.
	CompactAfter time.Duration
	// MaxStore is the size of all streams together, per replica. Zero takes what is stored, or 10 GiB.
	MaxStore int64
	// Limits apply to runs started through this store, and cap runs done through it.
	Limits Limits
	// MaxBatchEvents is the most events in one record, from 1 to the default of 1,000.
	MaxBatchEvents int
	// Memory is the most bytes that callers together can make this process hold. The default
	// is half of GOMEMLIMIT, of the cgroup's limit or of the machine's memory, whichever is least.
	Memory  int64
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Store is a connection to the runs in one NATS account. It is safe for concurrent use.
type Store struct {
	opts    Options
	conn    *jet.Conn
	layout  *layout.Streams
	keys    format.Keyring
	memory  *fair.Pool
	runs    *runlog.Log
	catalog *catalog.Catalog
	jobs    *jobs.Jobs

	collecting sync.Once
}

// Open connects and creates the streams that are missing. Any number of
// processes may do so at once. ctx bounds only the opening.
func Open(ctx context.Context, opts Options) (*Store, error) {
	opts.MaxBatchEvents = cmp.Or(opts.MaxBatchEvents, format.MaxRecordEvents)
	if opts.MaxBatchEvents < 1 || opts.MaxBatchEvents > format.MaxRecordEvents {
		return nil, fmt.Errorf("%w: MaxBatchEvents must be from 1 to %d", ErrInvalid, format.MaxRecordEvents)
	}
	if opts.Memory < 0 {
		return nil, fmt.Errorf("%w: Memory must not be negative", ErrInvalid)
	}
	keys, err := format.NewKeyring(opts.Secrets)
	if err != nil {
		return nil, err
	}
	s := &Store{opts: opts, keys: keys, memory: fair.NewMemory(cmp.Or(opts.Memory, fair.MemoryLimit()()/2))}
	if s.conn, err = jet.Connect(opts.Connection, cmp.Or(opts.Name, "rejoin"), format.StreamPrefix, cmp.Or(opts.Logger, slog.Default())); err != nil {
		return nil, err
	}
	if s.layout, err = layout.Open(ctx, s.conn, opts.settings()); err != nil {
		s.conn.Close()
		return nil, err
	}
	s.runs = runlog.New(s.conn, s.layout, keys, opts.MaxBatchEvents, s.memory, opts.Metrics)
	s.catalog = catalog.New(s.conn, s.runs)
	s.jobs = jobs.New(s.conn, s.layout, s.runs, s.catalog, opts.Limits)
	s.register()
	if opts.Manage {
		if err := s.Manage(ctx, opts.Retention, 0); err != nil {
			s.Close()
			return nil, err
		}
	}
	return s, nil
}

// Manage migrates the streams to this release's format, and applies to them what is set
// of retention and the options' Replicas, CompactAfter, MaxStore and Limits.MaxRunTime. Runs are kept
// for the retention after longestRun, if some may last longer than MaxRunTime.
//
// A shorter time deletes older runs at once. So call it when nothing else can make the process fail.
func (s *Store) Manage(ctx context.Context, retention, longestRun time.Duration) error {
	wanted := s.opts.settings()
	wanted.Retention, wanted.LongestRun = max(retention, 0), longestRun
	s.collecting.Do(s.collect)
	return s.layout.Apply(ctx, wanted)
}

func (o Options) settings() layout.Settings {
	return layout.Settings{Shards: o.Shards, Replicas: o.Replicas, Retention: o.Retention, MaxRunTime: o.Limits.MaxRunTime, MaxStore: o.MaxStore, CompactAfter: o.CompactAfter}
}

// Memory is the budget of [Options.Memory], for the gateway and the producer of this process to draw on.
func (s *Store) Memory() *fair.Pool { return s.memory }

// Ready returns nil if NATS is answering and every stream takes writes, and otherwise the reason.
func (s *Store) Ready(ctx context.Context) error { return cmp.Or(s.conn.Ping(ctx), s.layout.Problem()) }

// Close stops the store's work and disconnects. Unfinished runs stay as they are.
func (s *Store) Close() {
	s.runs.Close()
	s.conn.Close()
}

// limits completes a run's own limits. No run may outlast what the streams keep.
func (s *Store) limits(own Limits) Limits {
	stored := s.layout.Settings()
	l := format.FillLimits(own, s.opts.Limits)
	l = format.FillLimits(l, Limits{MaxRunTime: stored.MaxRunTime, IdleTimeout: 20 * time.Minute, MaxEventSize: 32 << 20, MaxRunSize: 256 << 20})
	l.MaxRunTime = min(l.MaxRunTime, stored.LongestRun+stored.Retention)
	return l
}
