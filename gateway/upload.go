package gateway

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// An upload's buffer starts small, since most trickle, and grows if it fills.
const (
	minUploadRead = 1 << 10
	maxUploadRead = 32 << 10
)

// read hands the body's events to add, and calls send whenever it is about to wait for more. flush waits until they are stored.
func (p *push) read(run context.Context, limits streams.Limits, add func(streams.Event) error, send func(), flush func() error) error {
	emit := func(e wire.Event) error {
		if e.Name == "" {
			e.Name = p.name
		}
		if strings.HasPrefix(e.Name, "rejoin.") {
			return badRequest("event name %.100q is reserved: names that begin with \"rejoin.\" are ours", e.Name)
		}
		if p.dialect != "" {
			if err := p.checkText(e); err != nil {
				return err
			}
		}
		return add(streams.Event{Name: e.Name, Data: e.Data})
	}
	if p.dialect == "" {
		return p.readJSON(limits, emit)
	}
	s, err := p.openUpload()
	if err != nil {
		return err
	}
	defer s.close()
	// An upload may rest for as long as its run may, but ends with the run and with a drain.
	p.setReadDeadline(time.Time{})
	defer context.AfterFunc(run, func() { s.cancel(context.Cause(run)) })()
	interrupted := make(chan struct{})
	disarm := context.AfterFunc(s.ctx, func() {
		p.setReadDeadline(time.Now())
		close(interrupted)
	})
	defer func() {
		if !disarm() {
			<-interrupted
		}
	}()

	framer, buf := wire.NewFramer(p.dialect, int(limits.MaxEventSize)), make([]byte, minUploadRead)
	memory := &s.place.memory
	gauge := fair.Gauge{Hold: memory, Base: memory.Size(), Flush: flush, Grow: func(n int64) error { return memory.Wait(s.ctx, n, time.Now(), sendWait) }}
	defer func() {
		if memory.Size() > gauge.Base { // the last events are counted until they are stored
			_ = flush() // the caller's own flush reports it
		}
	}()
	for first := true; ; first = false {
		n, readErr := p.r.Body.Read(buf)
		if first && wide(buf[:n]) {
			return badRequest("the body is UTF-16 or UTF-32; send it as UTF-8")
		}
		if err := gauge.Set(framer.Held() + n); err != nil {
			return err
		}
		err := framer.Feed(buf[:n], emit)
		if err == nil && readErr == io.EOF {
			return framingError(framer.Close(emit), limits)
		}
		switch {
		case err != nil:
			return framingError(err, limits)
		case readErr != nil && s.ctx.Err() != nil:
			return context.Cause(s.ctx)
		case readErr != nil:
			return fmt.Errorf("%w: the upload broke: %w", wire.ErrTruncated, readErr)
		}
		if err := gauge.Set(framer.Held()); err != nil {
			return err
		}
		if send(); n == len(buf) && n < maxUploadRead {
			buf = make([]byte, 2*n)
		}
	}
}

// framingError blames the upload for what the framer could not read.
func framingError(err error, limits streams.Limits) error {
	if errors.Is(err, wire.ErrTooLarge) {
		return fmt.Errorf("%w (--max-event-size %d)", err, limits.MaxEventSize)
	}
	if err != nil && explain(err).status == http.StatusInternalServerError {
		return badRequest("%v", err)
	}
	return err
}

func (p *push) readJSON(limits streams.Limits, emit func(wire.Event) error) error {
	limit, tooLarge := p.opts.MaxBodySize, bodyTooLarge
	if limits.MaxEventSize < limit {
		limit, tooLarge = limits.MaxEventSize, func(limit int64) error {
			return fmt.Errorf("%w: the most is %d bytes (--max-event-size)", streams.ErrEventTooLarge, limit)
		}
	}
	data, err := p.readBody(limit, tooLarge)
	if err == nil {
		data, err = p.jsonText(data)
	}
	switch {
	case err != nil || len(data) == 0 && p.end:
		return err
	case !json.Valid(data):
		return refuse(http.StatusBadRequest, "bad_json", "the body is not one JSON value (%v); for several events send Content-Type: application/x-ndjson or text/event-stream",
			json.Unmarshal(data, new(json.RawMessage)))
	}
	return emit(wire.Event{Data: data})
}

// checkText refuses an uploaded event that readers would get garbled.
func (p *push) checkText(e wire.Event) error {
	switch {
	case !utf8.Valid(e.Data) || !utf8.ValidString(e.Name):
		return badRequest("an event is not valid UTF-8; send it as UTF-8")
	case p.dialect == wire.NDJSON && opensValue(e.Data):
		return refuse(http.StatusBadRequest, "bad_json", "the line %.40q is only the start of a JSON value; send a whole one on each line", e.Data)
	}
	return nil
}

// opensValue knows the first line of indented JSON. Parsing every line would cost more than storing it.
func opensValue(line []byte) bool {
	line = bytes.TrimSpace(line)
	return len(line) > 0 && strings.IndexByte("{[", line[0]) >= 0 && strings.IndexByte("{[,", line[len(line)-1]) >= 0
}
