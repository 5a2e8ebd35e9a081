package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"
)

const (
	jsonType   = "Content-Type: application/json\r\n"
	ndjsonType = "Content-Type: application/x-ndjson\r\n"
	lastChunk  = "0\r\n\r\n"
)

// A framing is what surrounds each event on the way in.
type framing struct{ before, after string }

// inChunk makes each event an HTTP chunk of its own.
func inChunk(before, after string) framing {
	size := strconv.FormatInt(int64(len(before)+eventSize+len(after)), 16)
	return framing{size + "\r\n" + before, after + "\r\n"}
}

// A writer sends one run's events to a server.
type writer struct {
	framing
	script *script
	run    int64
	sent   atomic.Int64
	buffer []byte
	flush  func([]byte) error
	finish func() error // ends the upload, not the run
}

// write sends the next count events in one piece.
func (w *writer) write(count int, stamp time.Duration) error {
	b := w.buffer[:0]
	for range count {
		b = append(w.script.appendEvent(append(b, w.before...), w.run, w.sent.Add(1)-1, stamp), w.after...)
	}
	w.buffer = b
	return w.flush(b)
}

func writeTo(socket io.Writer) func([]byte) error {
	return func(b []byte) error {
		_, err := socket.Write(b)
		return err
	}
}

// A transport turns a connection into a writer for the run at path.
type transport func(c *conn, path string) (*writer, error)

func openWriter(ctx context.Context, s *script, run int64, addr, path string, via transport) (*writer, error) {
	c, err := dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	w, err := via(c, path)
	if err != nil {
		return nil, err
	}
	w.script, w.run = s, run
	return w, nil
}

// viaPost makes a request for each event and waits for its reply.
func viaPost(c *conn, path string) (*writer, error) {
	return posting(c, path, jsonType, framing{}), nil
}

func posting(c *conn, path, contentType string, f framing) *writer {
	request := "POST " + path
	return &writer{
		framing: f,
		flush: func(b []byte) error {
			_, err := c.call(request, contentType, b)
			return err
		},
		finish: func() error { c.close(); return nil },
	}
}

// viaUpload keeps one NDJSON request open for the whole run.
func viaUpload(c *conn, path string) (*writer, error) {
	return &writer{
		framing: inChunk("", "\n"),
		flush:   writeTo(c),
		finish: func() error {
			defer c.close()
			if _, err := io.WriteString(c, lastChunk); err != nil {
				return err
			}
			_, err := c.reply()
			return err
		},
	}, c.send("POST "+path, ndjsonType+"Transfer-Encoding: chunked\r\n", nil)
}

// viaWebSocket sends a text frame an event and does not wait for nchan's replies.
func viaWebSocket(c *conn, path string) (*writer, error) {
	const upgrade = "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n" +
		"Sec-WebSocket-Key: YmVuY2gtYmVuY2gtYmVuYw==\r\n"
	if err := c.send("GET "+path, upgrade, nil); err != nil {
		return nil, err
	}
	if status, _, err := c.head(); err != nil {
		return nil, err
	} else if status != http.StatusSwitchingProtocols {
		return nil, fmt.Errorf("WebSocket at %s: status %d", path, status)
	}
	go func() { _, _ = c.in.Discard(1 << 30) }() // ends when the connection closes
	// A final text frame, masked, with a 16-bit length. A mask of zeros leaves the payload as it is.
	head := append(binary.BigEndian.AppendUint16([]byte{0x81, 0x80 | 126}, eventSize), 0, 0, 0, 0)
	return &writer{
		framing: framing{before: string(head)},
		flush:   writeTo(c),
		finish:  func() error { return nil }, // closing now could discard frames not yet read
	}, nil
}
