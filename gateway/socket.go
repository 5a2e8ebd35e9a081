package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/streams"
)

// maxWrite is the most that must get through within one write timeout.
const maxWrite = 256 << 10

var errDraining = errors.New("this gateway is shutting down; connect again")

// socket is a long request: a reader's response or an upload. Its context also ends with a drain.
type socket struct {
	*call
	ctx    context.Context
	cancel context.CancelCauseFunc
	disarm func() bool
	reader bool

	control   *http.ResponseController
	started   bool
	unflushed bool
	lastWrite time.Time
	deadline  time.Time
}

func (c *call) openUpload() (*socket, error) {
	if c.closing.Err() != nil {
		return nil, errDraining
	}
	if c.sockets.Add(1) > int64(c.opts.MaxReaders) {
		c.sockets.Add(-1)
		return nil, refuse(http.StatusServiceUnavailable, "too_many_readers", "this gateway has %d streams open (--max-readers); try again", c.opts.MaxReaders).after(time.Second)
	}
	s := &socket{call: c, control: http.NewResponseController(unwrap(c.w)), lastWrite: time.Now()}
	s.ctx, s.cancel = context.WithCancelCause(c.ctx)
	s.disarm = context.AfterFunc(c.closing, func() {
		select {
		case <-time.After(rand.N(c.opts.DrainSpread + 1)):
			s.cancel(errDraining)
		case <-s.ctx.Done():
		}
	})
	return s, nil
}

// unwrap goes past gin's writer, whose Flush hides errors.
func unwrap(w http.ResponseWriter) http.ResponseWriter {
	if outer, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
		return outer.Unwrap()
	}
	return w
}

func (c *call) openSocket() (*socket, error) {
	s, err := c.openUpload()
	if err == nil {
		s.reader = true
		c.metrics.readers.Inc()
	}
	return s, err
}

func (s *socket) close() {
	s.disarm()
	s.cancel(nil)
	s.sockets.Add(-1)
	if s.reader {
		s.metrics.readers.Dec()
		s.extendDeadline(time.Now()) // for the last chunk, which net/http writes
	}
}

// start sends the response's head with the next flush.
func (s *socket) start(status int, contentType string) {
	h := s.w.Header()
	h.Set("Content-Type", contentType)
	h.Set("Cache-Control", "no-cache, no-transform")
	h.Set("X-Accel-Buffering", "no")
	h.Set("Rejoin-Heartbeat", strconv.FormatFloat(s.opts.Heartbeat.Seconds(), 'f', -1, 64))
	s.w.WriteHeader(status)
	s.started, s.unflushed = true, true
}

// tick is how often a view looks at the clock while it has nothing to send.
func (s *socket) tick() time.Duration { return max(s.opts.Heartbeat/4, time.Millisecond) }

// silent reports whether a heartbeat is due by the next tick.
func (s *socket) silent() bool {
	return !s.unflushed && time.Since(s.lastWrite) > s.opts.Heartbeat-s.tick()/2
}

func (s *socket) extendDeadline(now time.Time) {
	// Moving a deadline costs a timer, so each is set a little late and serves many writes.
	if timeout := s.opts.WriteTimeout; s.deadline.Sub(now) < timeout {
		s.deadline = now.Add(timeout + timeout/16)
		_ = s.control.SetWriteDeadline(s.deadline) // fails only on a closed connection, which the write reports
	}
}

func (s *socket) write(p []byte) error {
	for len(p) > 0 {
		n := min(len(p), maxWrite)
		s.extendDeadline(time.Now())
		if _, err := s.w.Write(p[:n]); err != nil {
			return err
		}
		p, s.unflushed = p[n:], true
	}
	return nil
}

// flush sends what has been written, and fails if the socket should close.
func (s *socket) flush() error {
	if s.unflushed {
		s.unflushed, s.lastWrite = false, time.Now()
		s.extendDeadline(s.lastWrite)
		s.w.WriteHeaderNow()
		if err := s.control.Flush(); err != nil {
			return err
		}
		if s.r.ProtoMajor > 1 { // there a deadline ends the stream even between writes
			s.deadline = time.Time{}
			_ = s.control.SetWriteDeadline(s.deadline)
		}
	}
	if s.ctx.Err() != nil {
		return context.Cause(s.ctx)
	}
	return nil
}

// broke accounts for a stream that ends before its run does.
func (s *socket) broke(id string, err error) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.metrics.slowCloses.Inc()
		s.log.Info("closed a reader that stopped reading", "run", id, "tenant", s.scope.Tenant)
	}
}

// abort breaks the connection, because most clients take a clean end of the body for success.
func (s *socket) abort() {
	_ = s.flush() // what was written is whole events; the break follows either way
	if !s.r.ProtoAtLeast(1, 1) {
		s.reset()
	}
	panic(http.ErrAbortHandler)
}

// reset is for HTTP/1.0, which a stock nginx speaks to us: there a close is how a body ends well.
func (s *socket) reset() {
	conn, _, err := s.control.Hijack()
	if err != nil {
		return
	}
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
}

func (c *call) acceptsSSE() bool {
	return strings.Contains(strings.ToLower(c.r.Header.Get("Accept")), "text/event-stream")
}

func (c *call) cursorText() string {
	if id := c.r.Header.Get("Last-Event-ID"); id != "" || c.r.URL.RawQuery == "" {
		return id
	}
	return c.r.URL.Query().Get("lastEventId")
}

func (c *call) cursor() (streams.Cursor, error) { return streams.ParseCursor(c.cursorText()) }

// Drain makes the gateway unready, gives load balancers the drain delay to
// notice, and then closes each reader and upload between two events, at a
// random time within the drain spread. It returns when they are closed.
func (g *Gateway) Drain(ctx context.Context) {
	g.unready.Store(true)
	select {
	case <-time.After(g.opts.DrainDelay):
	case <-ctx.Done():
	}
	g.closeAll()
	// A stalled reader is left to its write timeout.
	ctx, cancel := context.WithTimeout(ctx, g.opts.DrainSpread+time.Second)
	defer cancel()
	for poll := time.Tick(10 * time.Millisecond); g.sockets.Load() > 0; {
		select {
		case <-poll:
		case <-ctx.Done():
			return
		}
	}
}
