package rig

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net/http"
	"strings"
)

const maxLine = 64 << 20

// Event is one server-sent event. ID is its own id line, not an inherited one.
type Event struct{ ID, Name, Data string }

// Stream reads server-sent events as rejoin writes them, with LF line ends.
type Stream struct {
	Header http.Header
	// Torn is set when the stream stopped in the middle of an event.
	Torn bool

	body  io.Closer
	lines *bufio.Scanner
}

// NewStream reads events from body.
func NewStream(body io.ReadCloser) *Stream {
	s := &Stream{body: body, lines: bufio.NewScanner(body)}
	s.lines.Buffer(nil, maxLine)
	s.lines.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		if end := bytes.IndexByte(data, '\n'); end >= 0 {
			return end + 1, data[:end], nil
		}
		s.Torn = s.Torn || atEOF && len(data) > 0
		return 0, nil, nil
	})
	return s
}

// Open sends a request as Do does and returns its body as a stream, which lasts
// as long as ctx. Any status but 200 or 201 is returned as a StatusError.
func (c *Client) Open(ctx context.Context, method, path string, body any, headers ...string) (*Stream, error) {
	resp, err := c.send(ctx, method, path, body, append([]string{"Accept", "text/event-stream"}, headers...))
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusCreated {
		defer func() { _ = resp.Body.Close() }()
		reply, err := readReply(resp)
		if err != nil {
			return nil, err
		}
		return nil, StatusError{reply}
	}
	s := NewStream(resp.Body)
	s.Header = resp.Header
	return s, nil
}

// Events opens a run's event view after cursor, which may be empty.
func (c *Client) Events(ctx context.Context, run, cursor string) (*Stream, error) {
	return c.Open(ctx, http.MethodGet, RunPath(run)+"/events", nil, "Last-Event-ID", cursor)
}

// Next returns the next whole event. The error is io.EOF only if the server
// ended the response cleanly.
func (s *Stream) Next() (Event, error) {
	var event Event
	var data []string
	for s.lines.Scan() {
		line := s.lines.Text()
		if line == "" && data != nil {
			event.Data = strings.Join(data, "\n")
			return event, nil
		}
		field, value, _ := strings.Cut(line, ":")
		value = strings.TrimPrefix(value, " ")
		switch {
		case line == "":
			event = Event{}
		case field == "id":
			event.ID = value
		case field == "event":
			event.Name = value
		case field == "data":
			data = append(data, value)
		}
	}
	s.Torn = s.Torn || data != nil || event != Event{}
	if err := s.lines.Err(); err != nil {
		return Event{}, err
	}
	return Event{}, io.EOF
}

// Close drops the connection.
func (s *Stream) Close() { _ = s.body.Close() }
