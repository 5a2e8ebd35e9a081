package jet

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/semaphore"
)

// What one process may have under way at once.
const (
	// A server drops a connection that has 64 MiB pending. As base64, a reply is
	// up to 220 KB, or 700 KB to a [Query] that is Large. A direct one is up to 512 KiB.
	MaxLookups      = 192
	maxLargeLookups = 8
	maxDirectGets   = 24
	maxAppendBytes  = 16 << 20
)

const maxLookupWait = 3 * TryTimeout

const elections = "$JS.EVENT.ADVISORY.STREAM.LEADER_ELECTED."

// Conn is one connection to JetStream, and the goroutines that use it. It is safe for concurrent use.
type Conn struct {
	// NC and JS are for what this package has no call for: core publishes, and consumers.
	NC  *nats.Conn
	JS  jetstream.JetStream
	Log *slog.Logger
	// Replicated is set once it is known that streams have several copies, and so may have stale leaders.
	Replicated atomic.Bool

	api          string
	forbidden    atomic.Pointer[error]
	checked      atomic.Bool // the connection has passed CheckConnection
	hub          *hub
	lookups      chan struct{}
	largeLookups chan struct{}
	directGets   chan struct{}
	appendBytes  *semaphore.Weighted
	connectedAt  atomic.Int64 // Unix nanoseconds
	unsettledAt  atomic.Int64 // likewise; the last sign that leaders may be changing
	disruptions  atomic.Uint64

	ctx     context.Context
	cancel  context.CancelFunc
	closing sync.RWMutex
	work    sync.WaitGroup
}

// Connect dials NATS, and goes on reconnecting until Close. name shows in NATS
// monitoring. Only elections in streams whose names begin with prefix count as disruptions.
func Connect(to Connection, name, prefix string, log *slog.Logger) (_ *Conn, err error) {
	c := &Conn{
		Log: log, api: APIPrefix(to), appendBytes: semaphore.NewWeighted(maxAppendBytes),
		lookups: make(chan struct{}, MaxLookups), largeLookups: make(chan struct{}, maxLargeLookups), directGets: make(chan struct{}, maxDirectGets),
	}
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
			if errors.Is(err, nats.ErrPermissionViolation) && !strings.Contains(err.Error(), elections) { // they show later without
				c.forbidden.CompareAndSwap(nil, &err)
			}
			if !errors.Is(err, nats.ErrMaxSubscriptionsExceeded) || c.checked.Load() {
				log.Warn("NATS reported a problem", "error", err)
			}
		}),
	)
	if err != nil {
		return nil, err
	}
	c.connectedAt.Store(time.Now().UnixNano())
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.hub = newHub(c.NC)
	c.Go(func() { c.hub.dispatch(c.ctx) })
	if c.JS, err = jetstream.NewWithAPIPrefix(c.NC, c.api); err == nil {
		_, err = c.Listen(elections+"*", func(msg *nats.Msg) {
			if strings.HasPrefix(msg.Subject, elections+prefix) {
				c.disrupted()
			}
		})
	}
	if err == nil {
		err = CheckConnection(c.NC)
		c.checked.Store(err == nil)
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

// Forbidden is the first subject that the server refused for lack of permission, as an error.
func (c *Conn) Forbidden() error {
	if err := c.forbidden.Load(); err != nil {
		return fmt.Errorf("%w; docs/nats.md lists the permissions that rejoin needs", *err)
	}
	return nil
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

// Unheard reports whether it is certain that nobody listens on a subject.
func (c *Conn) Unheard(ctx context.Context, subject string) bool {
	ctx, cancel := context.WithTimeout(ctx, TryTimeout)
	defer cancel()
	_, err := c.NC.RequestWithContext(ctx, subject, nil)
	return errors.Is(err, nats.ErrNoResponders)
}
