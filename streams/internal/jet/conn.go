package jet

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/semaphore"
)

// What one process may have under way at once.
const (
	MaxLookups     = 256      // the server's API queue drops everything past 10,000
	MaxAppendBytes = 16 << 20 // far below the 64 MiB at which a server drops a connection
)

// Conn is one connection to JetStream, and the goroutines that use it. It is safe for concurrent use.
type Conn struct {
	// NC and JS are for what this package has no call for: core publishes, and consumers.
	NC  *nats.Conn
	JS  jetstream.JetStream
	Log *slog.Logger
	// Replicated is set once it is known that streams have several copies, and so may have stale leaders.
	Replicated atomic.Bool

	hub         *hub
	lookups     chan struct{}
	appendBytes *semaphore.Weighted
	connectedAt atomic.Int64 // Unix nanoseconds
	unsettledAt atomic.Int64 // likewise; the last sign that leaders may be changing
	disruptions atomic.Uint64

	ctx     context.Context
	cancel  context.CancelFunc
	closing sync.RWMutex
	work    sync.WaitGroup
}

// Connect dials NATS, and goes on reconnecting until Close. name shows in NATS monitoring.
func Connect(to Connection, name string, log *slog.Logger) (_ *Conn, err error) {
	c := &Conn{Log: log, lookups: make(chan struct{}, MaxLookups), appendBytes: semaphore.NewWeighted(MaxAppendBytes)}
	c.NC, err = to.Dial(
		nats.Name(name),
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
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) { log.Warn("NATS connection lost", "error", err) }),
		nats.ReconnectHandler(func(nc *nats.Conn) {
			log.Info("NATS connection restored", "server", nc.ConnectedUrlRedacted())
			c.connectedAt.Store(time.Now().UnixNano())
			c.disrupted()
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			log.Warn("NATS reported a problem", "error", err)
		}),
	)
	if err != nil {
		return nil, err
	}
	c.connectedAt.Store(time.Now().UnixNano())
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.hub = newHub(c.NC)
	c.Go(func() { c.hub.dispatch(c.ctx) })
	if c.JS, err = jetstream.New(c.NC); err == nil {
		_, err = c.Listen("$JS.EVENT.ADVISORY.STREAM.LEADER_ELECTED.*", func(*nats.Msg) { c.disrupted() })
	}
	if limit := c.NC.MaxPayload(); limit < 1<<20 {
		err = fmt.Errorf("the NATS server's max_payload is %d bytes; rejoin needs at least the default of 1 MiB", limit)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Context ends with Close.
func (c *Conn) Context() context.Context { return c.ctx }

// Go runs fn, and has Close wait for it. After Close it does nothing, and returns false.
func (c *Conn) Go(fn func()) bool {
	c.closing.RLock()
	defer c.closing.RUnlock()
	if c.ctx.Err() != nil {
		return false
	}
	c.work.Go(fn)
	return true
}

// Listen calls handle, which must not block, for each core message on subject until stop.
func (c *Conn) Listen(subject string, handle func(*nats.Msg)) (stop func(), err error) {
	return c.hub.listen(subject, handle)
}

// ConnectedFor is the time since the connection was made, or made again.
func (c *Conn) ConnectedFor() time.Duration { return time.Since(time.Unix(0, c.connectedAt.Load())) }

// Disruptions counts the reconnects and elections, each of which may have lost messages.
func (c *Conn) Disruptions() uint64 { return c.disruptions.Load() }

func (c *Conn) disrupted() {
	c.noteUnsettled()
	c.disruptions.Add(1)
}

// Ping reports whether NATS is connected and answering.
func (c *Conn) Ping(ctx context.Context) error {
	if !c.NC.IsConnected() {
		return fmt.Errorf("%w: not connected", ErrUnavailable)
	}
	ctx, cancel := context.WithTimeout(ctx, TryTimeout)
	defer cancel()
	if err := c.NC.FlushWithContext(ctx); err != nil {
		return errors.Join(ErrUnavailable, err)
	}
	return nil
}

// Close ends the context, waits for what Go started, and disconnects.
func (c *Conn) Close() {
	c.closing.Lock()
	c.cancel()
	c.closing.Unlock()
	c.work.Wait()
	c.NC.Close()
}

// Answers reports whether anyone replies to a core request within a second.
func (c *Conn) Answers(ctx context.Context, subject string, request []byte) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_, err := c.NC.RequestWithContext(ctx, subject, request)
	return err == nil
}
