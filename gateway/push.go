package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// push is one POST of events.
type push struct {
	*call
	dialect wire.Dialect // empty for one JSON event
	name    string
	index   int64
	end     bool
}

func (c *call) pushEvents() error {
	p, err := c.parsePush()
	if err != nil {
		return err
	}
	w, run, err := c.store.Push(c.ctx, c.scope, c.param("id"), p.index)
	if errors.Is(err, streams.ErrEnded) && p.index != streams.AnyIndex {
		return p.repeat(run, err)
	}
	if err != nil {
		return err
	}
	defer w.Close()
	if p.dialect != "" {
		if err := w.Listen(); err != nil {
			return err
		}
	}
	err = p.read(w.Context(), w.Limits(), func(e streams.Event) error { return w.Append(e, "") }, w.Pace, w.Flush)
	// The whole events before a bad one are kept.
	if stored := w.Flush(); stored != nil {
		return stored
	}
	if err != nil {
		why := *explain(err)
		why.Message += fmt.Sprintf("; the run has %d events", w.Run().Events)
		return &why
	}
	if run = w.Run(); p.end {
		if run, err = w.End(streams.End{Status: streams.Completed}); run.End == nil {
			return err
		}
	}
	return p.acknowledge(run)
}

func (c *call) parsePush() (p push, err error) {
	p = push{call: c, index: streams.AnyIndex}
	kind, _, _ := strings.Cut(c.r.Header.Get("Content-Type"), ";")
	switch strings.ToLower(strings.TrimSpace(kind)) {
	case "text/event-stream":
		p.dialect = wire.SSE
	case "application/x-ndjson", "application/ndjson", "application/jsonl":
		p.dialect = wire.NDJSON
	}
	if index := c.r.Header.Get("Rejoin-Event-Index"); index != "" {
		if p.index, err = strconv.ParseInt(index, 10, 64); err != nil || p.index < 0 {
			return p, badRequest("Rejoin-Event-Index is %.40q; send the number of events before this body", index)
		}
	}
	if err := c.plainBody(); err != nil || c.r.URL.RawQuery == "" {
		return p, err
	}
	query := c.r.URL.Query()
	if p.name = query.Get("event"); query.Has("end") {
		if p.end, err = strconv.ParseBool(query.Get("end")); err != nil {
			return p, badRequest("end is %.40q; use true or false", query.Get("end"))
		}
	}
	return p, nil
}

// repeat answers a push to an ended run: it succeeds if it brings nothing new.
func (p *push) repeat(run *streams.Run, ended error) error {
	next := p.index
	// There is no run left to bound a body that never ends.
	ctx, cancel := context.WithTimeoutCause(p.ctx, p.opts.ReadTimeout, p.slowBody())
	defer cancel()
	err := p.read(ctx, run.Limits, func(streams.Event) error {
		if next++; next > run.Events {
			return ended
		}
		return nil
	}, func() {}, func() error { return nil })
	if err != nil {
		return err
	}
	if next > run.Events {
		return ended
	}
	return p.acknowledge(run)
}

func (p *push) acknowledge(run *streams.Run) error {
	if p.end && run.Status != streams.Completed {
		return endedAs(run)
	}
	// One POST an event makes this reply for each, so it does without reflection.
	reply := append(strconv.AppendInt(append(make([]byte, 0, 96), `{"events":`...), run.Events, 10), `,"last_event_id":`...)
	if run.LastEventID.IsZero() {
		reply = append(reply, "null"...)
	} else {
		reply = append(run.LastEventID.Append(append(reply, '"')), '"')
	}
	p.writeJSONText(p.w, http.StatusOK, append(reply, "}\n"...))
	return nil
}

func endedAs(run *streams.Run) error {
	return fmt.Errorf("%w: it has ended as %s", streams.ErrEnded, run.Status)
}

func (c *call) endRun() error {
	var body struct {
		Status streams.Status `json:"status"`
		Error  string         `json:"error"`
	}
	if _, err := c.decode(&body, strict); err != nil {
		return err
	}
	end := streams.End{Status: streams.Completed}
	switch {
	case body.Status == streams.Failed || body.Status == "" && body.Error != "":
		end = streams.End{Status: streams.Failed, Reason: streams.TaskError, Error: body.Error}
	case body.Status != "" && body.Status != streams.Completed:
		return badRequest("status is %.40q; use completed or failed", body.Status)
	case body.Error != "":
		return badRequest("a completed run has no error; send status failed, or leave error out")
	}
	run, err := c.store.Get(c.ctx, c.scope, c.param("id"))
	if err != nil {
		return err
	}
	if run.Backend != "" || run.Task != "" {
		return fmt.Errorf("%w: a producer ends run %q; cancel it instead", streams.ErrWrongState, run.ID)
	}
	if run, err = c.store.Stop(c.ctx, run, end); err != nil {
		return err
	}
	if run.Status != end.Status {
		return endedAs(run)
	}
	return c.reply(http.StatusOK, run)
}
