package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"strconv"
)

// A conn is one HTTP/1.1 connection driven by hand. net/http's client would
// spend more of the shared cores than the servers under test do.
type conn struct {
	net.Conn
	in      *bufio.Reader
	host    string
	out     []byte
	body    []byte
	release func() bool
}

// dial opens a connection that closes when ctx ends.
func dial(ctx context.Context, addr string) (*conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	// Thousands of sockets in TIME_WAIT would use up the next trial's ports.
	if tcp, ok := socket.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	return &conn{
		Conn: socket, in: bufio.NewReader(socket), host: addr,
		release: context.AfterFunc(ctx, func() { _ = socket.Close() }),
	}, nil
}

func (c *conn) close() {
	c.release()
	_ = c.Close()
}

// send writes a request in one piece. request is "METHOD /path", and each line
// of headers ends in CRLF.
func (c *conn) send(request, headers string, body []byte) error {
	out := append(c.out[:0], request...)
	out = append(out, " HTTP/1.1\r\nHost: "...)
	out = append(append(out, c.host...), "\r\n"...)
	out = append(out, headers...)
	if body != nil {
		out = strconv.AppendInt(append(out, "Content-Length: "...), int64(len(body)), 10)
		out = append(out, "\r\n"...)
	}
	c.out = append(out, "\r\n"...)
	_, err := (&net.Buffers{c.out, body}).WriteTo(c.Conn)
	return err
}

// call returns the body of a 2xx reply, valid until the next call.
func (c *conn) call(request, headers string, body []byte) ([]byte, error) {
	if err := c.send(request, headers, body); err != nil {
		return nil, err
	}
	reply, err := c.reply()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", request, err)
	}
	return reply, nil
}

func (c *conn) reply() ([]byte, error) {
	status, length, err := c.head()
	if err != nil {
		return nil, err
	}
	if err := c.readBody(length); err != nil {
		return nil, err
	}
	if status/100 != 2 {
		return nil, fmt.Errorf("status %d: %.300q", status, c.body)
	}
	return c.body, nil
}

// Lengths that are not a number of bytes.
const (
	chunked    = -1
	untilClose = -2
)

// head reads a status line and headers without allocating.
func (c *conn) head() (status, length int64, err error) {
	const sized, inChunks = "Content-Length: ", "Transfer-Encoding: chunked"
	line, err := c.line()
	if err != nil {
		return 0, 0, err
	}
	if len(line) < len("HTTP/1.1 200") {
		return 0, 0, fmt.Errorf("bad status line %q", line)
	}
	status, length = digits(line[9:12]), untilClose
	if status == http.StatusNoContent {
		length = 0
	}
	for {
		switch line, err := c.line(); {
		case err != nil || len(line) == 0:
			return status, length, err
		case len(line) > len(sized) && string(line[:len(sized)]) == sized:
			length = digits(line[len(sized):])
		case string(line) == inChunks:
			length = chunked
		}
	}
}

func (c *conn) line() ([]byte, error) {
	line, err := c.in.ReadSlice('\n')
	return line[:max(len(line)-len("\r\n"), 0)], err
}

func (c *conn) readBody(length int64) (err error) {
	const maxReply = 4 << 20
	if length >= 0 && length <= int64(cap(c.body)) {
		c.body = c.body[:length]
		_, err = io.ReadFull(c.in, c.body)
		return err
	}
	c.body, err = io.ReadAll(io.LimitReader(c.stream(length), maxReply))
	if err == nil && length == chunked {
		_, err = c.line() // the blank line after the last chunk
	}
	return err
}

// stream returns the body that follows a head.
func (c *conn) stream(length int64) io.Reader {
	switch length {
	case chunked:
		return httputil.NewChunkedReader(c.in)
	case untilClose:
		return c.in
	}
	return io.LimitReader(c.in, length)
}

// callOnce makes one request on a connection of its own.
func callOnce(ctx context.Context, addr, request string, body []byte) ([]byte, error) {
	c, err := dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	defer c.close()
	return c.call(request, jsonType, body)
}
