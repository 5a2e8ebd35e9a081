package gateway

import (
	"cmp"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// errNoWords means that the dialect cannot tell how the run ended, so the connection must.
var errNoWords = errors.New("the dialect has no frame for this end")

const rewoundMessage = "the run was resumed from an earlier checkpoint, so part of what you received is void; read it again from the start"

// rawView sends a run in its backend's own format.
type rawView struct {
	after streams.Cursor
	// streaming says that the caller asked for a stream, and so can be sent a 200 before the backend answers.
	streaming bool
	// syncHeaders adds the assistant-ui sync server's account of the history.
	syncHeaders bool
	// assumed words an end that comes before the backend has shown its dialect.
	assumed wire.Dialect

	reader  *streams.Reader
	dialect wire.Dialect
	sent    streams.Cursor // the last event that the caller has
	over    bool
}

func (c *call) getStream() error { return c.stream(c.param("id"), rawView{streaming: true}) }

// stream sends the raw view of a run that exists.
func (c *call) stream(id string, view rawView) (err error) {
	if view.after, err = c.cursor(); err != nil {
		return err
	}
	s, err := c.openSocket()
	if err != nil {
		return err
	}
	defer s.close()
	c.releaseBody()
	return view.send(s, id)
}

func (v *rawView) send(s *socket, id string) (err error) {
	if v.reader, err = s.store.Read(s.ctx, s.scope, id, v.after); err != nil {
		return err
	}
	defer v.reader.Close()
	run, h := v.reader.Run, s.w.Header()
	h.Set("Rejoin-Run-Id", url.PathEscape(id))
	if run.End != nil && v.syncHeaders {
		h.Set("X-Stream-Status", syncStatus(run))
	}
	if run.End != nil && !v.after.IsZero() && (v.after == run.LastEventID || run.Status == streams.Completed && v.reader.Spent(v.after)) {
		return s.noContent()
	}
	head, err := s.store.Head(s.ctx, run)
	if err != nil {
		return err
	}
	if run.Backend == "" {
		head = &streams.Head{Status: http.StatusOK, Dialect: string(wire.SSE)}
	}
	backend, _ := s.configured(run.Backend)
	if v.dialect, v.sent = wire.Dialect(backend.Dialect), v.after; head != nil {
		v.dialect = cmp.Or(wire.Dialect(head.Dialect), v.dialect)
	}
	if v.syncHeaders {
		if err := v.measureHistory(s); err != nil {
			return err
		}
	}
	if err = v.follow(s, head); err != nil && s.started {
		s.broke(id, err)
		s.abort()
	}
	return err
}

// measureHistory reads the history once more than is sent, so that memory stays bounded.
func (v *rawView) measureHistory(s *socket) error {
	dry, size := *v, 0
	for rec, err := range v.reader.History(s.ctx) {
		if err != nil {
			return err
		}
		frames, _ := dry.frames(rec)
		size += len(frames)
	}
	s.w.Header().Set("Aui-Replay-Content-Length", strconv.Itoa(size))
	return nil
}

func (v *rawView) follow(s *socket, head *streams.Head) error {
	if head != nil {
		if err := v.begin(s, head); err != nil || v.over {
			return err
		}
	}
	if v.reader.Void(v.after) {
		return s.writeThen(v.failure(nil, rewoundMessage))
	}
	live := false
	for batch, err := range v.reader.Follow(s.ctx, s.tick()) {
		if err != nil {
			return err
		}
		for _, rec := range batch.Records {
			switch {
			case s.started:
			case rec.Head != nil:
				err = v.begin(s, rec.Head)
			case rec.End != nil && (rec.End.Status == streams.Failed || !v.streaming):
				return s.neverAnswered(rec.End)
			case rec.End != nil:
				v.beginEarly(s)
			}
			if err == nil {
				err = s.writeThen(v.frames(rec))
			}
			if err != nil || v.over {
				return err
			}
		}
		// A heartbeat inside the history would upset its count of bytes.
		if live = live || batch.Live; s.silent() && (live || !v.syncHeaders) {
			if err := v.heartbeat(s); err != nil {
				return err
			}
		}
		if err := s.flush(); err != nil {
			return err
		}
	}
	return nil
}

// writeThen writes frames and returns err, unless the write fails.
func (s *socket) writeThen(frames []byte, err error) error { return cmp.Or(s.write(frames), err) }

// begin sends the backend's status and headers, and if that is a refusal, its body too.
func (v *rawView) begin(s *socket, head *streams.Head) error {
	h := s.w.Header()
	for name, values := range head.Header {
		if h[name] == nil {
			h[name] = values
		}
	}
	if exposed := h.Get("Access-Control-Expose-Headers"); exposed != "" && len(head.Header) > 0 {
		h.Set("Access-Control-Expose-Headers", exposed+", "+strings.Join(slices.Sorted(maps.Keys(head.Header)), ", "))
	}
	// The backend may have said text/html, and this is the console's origin.
	h.Set("Content-Security-Policy", "sandbox; default-src 'none'")
	s.start(head.Status, cmp.Or(head.Header.Get("Content-Type"), wire.Dialect(head.Dialect).ContentType()))
	if v.over = head.Status >= 300 || head.Status == http.StatusNoContent; len(head.Body) > 0 {
		return s.write(head.Body)
	}
	return nil
}

// beginEarly sends a 200 in the backend's stead. Whatever goes wrong later is told in band.
func (v *rawView) beginEarly(s *socket) { s.start(http.StatusOK, v.dialect.ContentType()) }

func (v *rawView) heartbeat(s *socket) error {
	beat := v.dialect.Heartbeat()
	if v.dialect == "" {
		beat = []byte("\n") // before the first event, every line-based format ignores it
	}
	if !s.started {
		if !v.streaming || beat == nil {
			return nil
		}
		v.beginEarly(s)
	}
	return s.write(beat)
}

// frames is what a record adds to the body.
func (v *rawView) frames(rec *streams.Record) ([]byte, error) {
	switch {
	case v.over:
	case rec.Head != nil:
		v.dialect = cmp.Or(wire.Dialect(rec.Head.Dialect), v.dialect)
	case rec.HasEvents() && !v.reader.Void(rec.ID()):
		v.sent = rec.ID()
		return rec.Frames(rawFrames, v.dialect.AppendEvent), nil
	case rec.Rewind != nil && rec.Rewind.Before(v.sent):
		return v.failure(nil, rewoundMessage)
	case rec.End != nil:
		return v.ending(rec.ID().Append(nil), rec.End)
	}
	return nil, nil
}

func (v *rawView) ending(id []byte, end *streams.End) ([]byte, error) {
	v.over = true
	switch {
	case end.Status == streams.Completed:
		return nil, nil
	case end.Status == streams.Cancelled:
		return orAbort(cmp.Or(v.dialect, v.assumed).AppendCancel(nil, id))
	case end.Told:
		return v.dialect.AppendAfterError(nil), nil
	}
	return v.failure(id, cmp.Or(end.Error, "the run failed: "+string(end.Reason)))
}

func (v *rawView) failure(id []byte, message string) ([]byte, error) {
	v.over = true
	return orAbort(cmp.Or(v.dialect, v.assumed).AppendFailure(nil, id, message))
}

func orAbort(frames []byte, ok bool) ([]byte, error) {
	if !ok {
		return nil, errNoWords
	}
	return frames, nil
}

// neverAnswered is the reply for a run that ended before its backend sent a status.
func (s *socket) neverAnswered(end *streams.End) error {
	if end.Reason != streams.BackendUnreachable {
		// The OpenAI and Anthropic SDKs would otherwise repeat a request that may have been billed.
		s.w.Header().Set("X-Should-Retry", "false")
	}
	switch {
	case end.Status == streams.Cancelled:
		return refuse(http.StatusConflict, "cancelled", "the run was cancelled before the backend answered")
	case end.Reason == streams.Stalled || end.Reason == streams.TimedOut:
		return refuse(http.StatusGatewayTimeout, string(end.Reason), "%s", end.Error)
	}
	return refuse(http.StatusBadGateway, string(end.Reason), "%s", end.Error)
}
