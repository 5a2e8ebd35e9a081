package streams

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
)

// What one process may have under way at once.
const (
	maxLookups     = 256      // the server's API queue drops everything past 10,000
	maxCatchUps    = 32       // each is a consumer, and a stream allows 1,000
	maxCopyReads   = 32       // each brings up to a segment
	maxAppendBytes = 16 << 20 // far below the 64 MiB at which a server drops a connection
	maxPushedRuns  = 16384    // heads remembered between pushes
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
	Limits format.Limits
	// MaxBatchEvents is the most events in one record, from 1 to the default of 1,000.
	MaxBatchEvents int
	Logger         *slog.Logger
	Metrics        prometheus.Registerer
}

// Store is a connection to the runs in one NATS account. It is safe for concurrent use.
type Store struct {
	opts    Options
	layout  layout
	nc      *nats.Conn
	js      jetstream.JetStream
	keys    format.Keyring
	log     *slog.Logger
	metrics *metrics

	hub      *hub
	tails    *tails
	usage    sync.Map // stream name to *usage
	pushed   *lru.Cache[string, *appender]
	sealers  sealers
	compress format.Compressor

	lookups     chan struct{}
	catchUps    chan struct{}
	copyReads   chan struct{}
	appendBytes *semaphore.Weighted
	pages       singleflight.Group
	admissions  [64]sync.Mutex // by tenant
	connectedAt atomic.Int64   // Unix nanoseconds
	troubledAt  atomic.Int64   // likewise; the last sign that leaders may be changing

	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	closing sync.RWMutex
	work    sync.WaitGroup
}

// Open connects and creates the streams that are missing. Any number of
// processes may do so at once. ctx bounds only the opening.
func Open(ctx context.Context, opts Options) (*Store, error) {
	opts.MaxBatchEvents = cmp.Or(opts.MaxBatchEvents, format.MaxRecordEvents)
	if opts.MaxBatchEvents < 1 || opts.MaxBatchEvents > format.MaxRecordEvents {
		return nil, fmt.Errorf("%w: MaxBatchEvents must be from 1 to %d", format.ErrInvalid, format.MaxRecordEvents)
	}
	keys, err := format.NewKeyring(opts.Secrets)
	if err != nil {
		return nil, err
	}
	s := &Store{
		opts:        opts,
		keys:        keys,
		log:         cmp.Or(opts.Logger, slog.Default()),
		lookups:     make(chan struct{}, maxLookups),
		catchUps:    make(chan struct{}, maxCatchUps),
		copyReads:   make(chan struct{}, maxCopyReads),
		sealers:     sealers{all: map[*sealer]struct{}{}},
		appendBytes: semaphore.NewWeighted(maxAppendBytes),
	}
	s.tails = newTails(s)
	if s.pushed, err = lru.New[string, *appender](maxPushedRuns); err != nil {
		return nil, err
	}
	if err := s.connect(); err != nil {
		return nil, err
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.hub = newHub(s.nc)
	if err := s.provision(ctx); err != nil {
		s.Close()
		return nil, err
	}
	s.metrics = newMetrics(s)
	s.spawn(func() { s.hub.dispatch(s.ctx) })
	s.spawn(func() { s.tails.patrol(s.ctx) })
	return s, nil
}

func (s *Store) connect() (err error) {
	s.nc, err = s.opts.Connection.Dial(
		nats.Name(cmp.Or(s.opts.Name, "rejoin")),
		nats.MaxReconnects(-1),
		nats.ReconnectWait(200*time.Millisecond),
		nats.IgnoreAuthErrorAbort(),
		// A write buffered through an outage would land long after its author gave up.
		nats.ReconnectBufSize(-1),
		// A frozen server must be noticed well inside a lease.
		nats.PingInterval(2*time.Second),
		nats.MaxPingsOutstanding(2),
		nats.FlusherTimeout(5*time.Second),
		nats.NoCallbacksAfterClientClose(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) { s.log.Warn("NATS connection lost", "error", err) }),
		nats.ReconnectHandler(func(nc *nats.Conn) {
			s.log.Info("NATS connection restored", "server", nc.ConnectedUrlRedacted())
			s.connectedAt.Store(time.Now().UnixNano())
			s.tails.doubt()
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			s.log.Warn("NATS reported a problem", "error", err)
		}),
	)
	if err != nil {
		return err
	}
	s.connectedAt.Store(time.Now().UnixNano())
	if limit := s.nc.MaxPayload(); limit < 2*format.MaxPiece {
		s.nc.Close()
		return fmt.Errorf("the NATS server's max_payload is %d bytes; rejoin needs at least the default of 1 MiB", limit)
	}
	if s.js, err = jetstream.New(s.nc); err != nil {
		s.nc.Close()
	}
	return err
}

// spawn runs fn until Close, which waits for it. After Close it does nothing.
func (s *Store) spawn(fn func()) bool {
	s.closing.RLock()
	defer s.closing.RUnlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.work.Go(fn)
	return true
}

// Ready reports whether NATS is connected and answering.
func (s *Store) Ready(ctx context.Context) error {
	if !s.nc.IsConnected() {
		return fmt.Errorf("%w: not connected", ErrUnavailable)
	}
	ctx, cancel := context.WithTimeout(ctx, tryTimeout)
	defer cancel()
	if err := s.nc.FlushWithContext(ctx); err != nil {
		return errors.Join(ErrUnavailable, err)
	}
	return nil
}

// Close stops the store's work and disconnects. Unfinished runs stay as they are.
func (s *Store) Close() {
	ctx, cancel := context.WithTimeout(s.ctx, 2*tryTimeout)
	defer cancel()
	s.sealers.finish(ctx)
	s.closing.Lock()
	s.cancel()
	s.closing.Unlock()
	s.work.Wait()
	s.nc.Close()
}

func (s *Store) ref(tenant, id string) format.Ref { return format.NewRef(s.layout.shards, tenant, id) }
