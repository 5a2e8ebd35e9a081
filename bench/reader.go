package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// errEnough is how a reader's callback asks it to hang up.
var errEnough = errors.New("read enough")

// A reader follows one run over SSE, across reconnects, checking every event.
type reader struct {
	checker
	cursor []byte        // id of the last whole frame
	retry  time.Duration // the server's last retry: advice
	ended  bool          // rejoin.end came
	// onEvent, if set, gets the time at which each event was sent.
	onEvent func(sent time.Duration) error
	// onData, if set, checks each event in the checker's stead.
	onData func(data []byte) error
}

func newReader(s *script, run int64) *reader {
	return &reader{checker: checker{script: s, run: run}}
}

// follow reads until the server ends the response or onEvent has had enough.
func (r *reader) follow(ctx context.Context, addr, request string) error {
	c, err := dial(ctx, addr)
	if err != nil {
		return err
	}
	defer c.close()
	headers := "Accept: text/event-stream\r\n"
	if len(r.cursor) > 0 {
		headers += "Last-Event-ID: " + string(r.cursor) + "\r\n"
	}
	if err := c.send(request, headers, nil); err != nil {
		return err
	}
	status, length, err := c.head()
	if err != nil {
		return fmt.Errorf("%s: %w", request, err)
	}
	if status != http.StatusOK {
		_ = c.readBody(length) // only to explain the status
		return fmt.Errorf("%s: status %d: %.300q", request, status, c.body)
	}
	if err := r.consume(c.stream(length)); !errors.Is(err, errEnough) {
		return err
	}
	return nil
}

// consume acts on a frame only at its blank line, as EventSource does, so a
// cut in mid-frame moves neither the cursor nor the checker.
func (r *reader) consume(body io.Reader) error {
	in := bufio.NewReader(body)
	var id, name, data []byte
	for {
		line, err := in.ReadSlice('\n')
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if len(line) == 1 {
			if err := r.dispatch(id, name, data); err != nil {
				return err
			}
			id, name, data = id[:0], name[:0], data[:0]
			continue
		}
		field, value, _ := bytes.Cut(line[:len(line)-1], []byte(": "))
		switch string(field) {
		case "data":
			data = append(data, value...)
		case "id":
			id = append(id[:0], value...)
		case "event":
			name = append(name[:0], value...)
		case "retry":
			r.retry = time.Duration(digits(value)) * time.Millisecond
		}
	}
}

func (r *reader) dispatch(id, name, data []byte) error {
	if len(id) > 0 {
		r.cursor = append(r.cursor[:0], id...)
	}
	if bytes.HasPrefix(name, []byte("rejoin.")) {
		r.ended = string(name) == "rejoin.end"
		return nil
	}
	if len(data) == 0 {
		return nil
	}
	if r.onData != nil {
		return r.onData(data)
	}
	sent, err := r.accept(data)
	if err != nil || r.onEvent == nil {
		return err
	}
	return r.onEvent(sent)
}

// stopAt makes follow return once the reader has seen count events in all.
func (r *reader) stopAt(count int64) {
	r.onEvent = func(time.Duration) error {
		if r.seen.Load() >= count {
			return errEnough
		}
		return nil
	}
}
