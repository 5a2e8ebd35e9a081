package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/streams"
)

// socket is a long request: a reader's response or an upload. Its context also ends with a drain.
type socket struct {
	*call
	ctx    context.Context
	cancel context.CancelCauseFunc
	place  *place
	reader bool
	moved  bool // to a detached socket, which has its place in the counts

	out       output
	control   *http.ResponseController // nil once detached
	started   bool
	unflushed bool
	lastWrite time.Time
}

func (c *call) openUpload() (*socket, error) {
	if c.closing.Err() != nil {
		return nil, errDraining
	}
	place, err := c.takePlace()
	if err != nil {
		return nil, err
	}
	// gin's writer would hide the errors of a flush.
	s := &socket{call: c, place: place, control: http.NewResponseController(unwrap(c.w)), lastWrite: time.Now()}
	s.out = output{deadlined: c.deadlined(c.w), buffers: c.buffers}
	s.ctx, s.cancel = c.untilDrained(c.ctx)
	return s, nil
}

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
	if s.cancel(nil); s.moved {
		return
	}
	if s.started {
		_ = s.flush()  // the stream is over either way
		s.out.extend() // for the last chunk, which net/http writes
	}
	if s.place.leave(); s.reader {
		s.metrics.readers.Dec()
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

func (s *socket) write(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	s.unflushed = true
	return s.out.write(p)
}

// flush sends what has been written, and fails if the socket should close.
func (s *socket) flush() error {
	err := s.out.flush()
	if s.unflushed {
		if s.unflushed, s.lastWrite = false, time.Now(); err == nil && s.control != nil {
			s.out.extend()
			s.w.WriteHeaderNow()
			if err = s.control.Flush(); s.r.ProtoMajor > 1 {
				s.out.clear() // there a deadline ends the stream even between writes
			}
		}
	}
	if err == nil && s.ctx.Err() != nil {
		return context.Cause(s.ctx)
	}
	return err
}

// leftByChoice reports whether a stream that ended with err was its caller's to end.
func (s *socket) leftByChoice(err error) bool {
	return s.closing.Err() == nil && !errors.Is(err, streams.ErrUnavailable)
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
	if tcp, ok := conn.(interface{ SetLinger(int) error }); ok {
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
