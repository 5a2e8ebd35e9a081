package gateway

import (
	"bytes"
	"context"
	"net/http"
	"time"
)

// detach takes a started HTTP/1 event view away from net/http, and calls send
// with a socket on the bare connection, in a new goroutine. It reports whether it could.
//
// A reader may wait for hours. Inside a handler it would hold 10 KiB of buffers,
// its request and a deep stack all that time. The body then ends with the
// connection, which the event view can afford: its end is an event.
func (s *socket) detach(send func(*socket)) bool {
	if _, can := unwrap(s.w).(http.Hijacker); !can || s.r.ContentLength != 0 && s.r.Method == http.MethodGet {
		return false
	}
	conn, _, err := s.w.Hijack()
	if err != nil {
		return false
	}
	h := s.w.Header()
	h.Set("Connection", "close")
	h.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	head := bytes.NewBufferString("HTTP/1.1 200 OK\r\n")
	_ = h.Write(head) // a buffer takes everything
	head.WriteString("\r\n")

	bare := &socket{call: &call{Gateway: s.Gateway, scope: s.scope}, place: s.place, reader: true, lastWrite: s.lastWrite}
	bare.ctx, bare.cancel = s.untilDrained(context.Background())
	bare.out = output{deadlined: deadlined{dst: conn, setDeadline: conn.SetWriteDeadline, timeout: s.opts.WriteTimeout}, buffers: s.buffers}
	s.moved = true
	s.place.memory.Force(detachedCost)

	go func() {
		// A client sends nothing more, so a read returns when either side closes.
		_, _ = conn.Read(make([]byte, 1))
		bare.cancel(context.Canceled)
	}()
	go func() {
		defer bare.close()
		defer func() { _ = conn.Close() }()
		// Not buffered, or a crowd would hold a buffer each while it waits for its history.
		_, _ = bare.out.Write(head.Bytes()) // the first flush reports it
		send(bare)
	}()
	return true
}
