package gateway

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// rawView sends a run in its backend's own format.
type rawView struct {
	after streams.Cursor
	// starter says that the caller sent the run's request, and ownIDs that it gets the backend's SSE ids.
	starter, ownIDs bool
	// syncHeaders adds the assistant-ui sync server's account of the history.
	syncHeaders bool
	// assumed says that the caller reads a stream, and words an end that comes before the backend has shown its dialect.
	assumed wire.Dialect
	// leave, if set, is told once the caller has what no SDK asks for again: a whole reply, or the head of a stream.
	leave func(answered bool)

	reader  *streams.Reader
	expect  wire.Expectation
	dialect wire.Dialect
	refusal *streams.Head  // held until the run's end, so that a retry finds the run over
	sent    streams.Cursor // the last event that the caller has
	last    []byte         // its data, if this view sent it and it is small
	over    bool
	// resets says that the caller takes reset-step, and hasStep that one has left it a start-step.
	resets, hasStep bool
	merging
	contentType string // as the backend gave it
}

func (c *call) getStream() error { return c.stream(c.param("id"), rawView{}) }

// stream sends the raw view of a run that exists, from the request's cursor.
func (c *call) stream(id string, view rawView) (err error) {
	if view.after, err = c.cursor(); err != nil {
		return err
	}
	return c.streamAfter(id, view)
}

func (c *call) streamAfter(id string, view rawView) error {
	s, err := c.openRaw(&view)
	if err != nil {
		return err
	}
	defer s.close()
	c.body.Release()
	if view.reader, err = s.read(id, view.after); err != nil {
		return err
	}
	return view.send(s)
}

// openRaw reads what the request asks of its raw view, before any run is started for it.
func (c *call) openRaw(view *rawView) (_ *socket, err error) {
	if view.resets, err = c.asksForResets(); err != nil {
		return nil, err
	}
	if view.merging, err = c.asksToMerge(view.starter); err != nil {
		return nil, err
	}
	return c.openSocket()
}

func (v *rawView) send(s *socket) error {
	defer v.reader.Close()
	run, h := v.reader.Run, s.w.Header()
	h.Set("Rejoin-Run-Id", url.PathEscape(run.ID))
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
	v.expect, v.sent = wire.DecodeExpectation(run.Expect), v.after
	if v.dialect = wire.Dialect(backend.Dialect); v.expect.Stream {
		v.dialect = v.expect.Dialect
	}
	if head != nil {
		v.note(head)
	}
	if v.beginMerging(s); v.syncHeaders {
		if err := v.measureHistory(s); err != nil {
			return err
		}
	}
	leave := v.reader.Attend()
	err = v.follow(s, head)
	if leave(s.leftByChoice(err)); err != nil && s.started {
		s.broke(run.ID, err)
		s.abort()
	}
	return err
}

// streaming reports whether the reply's type is certain, so that a 200 can be sent before the backend answers.
func (v *rawView) streaming() bool { return v.expect.Stream || v.assumed != "" }

func (v *rawView) note(head *streams.Head) {
	v.contentType, v.resets = head.Header.Get("Content-Type"), v.resets || head.Header.Get(wire.RewindHeader) == wire.ResetStep
	if v.dialect = cmp.Or(wire.Dialect(head.Dialect), v.dialect); head.Status >= http.StatusMultipleChoices {
		v.refusal = head
	}
}

// measureHistory reads the history once more than is sent, so that memory stays bounded.
func (v *rawView) measureHistory(s *socket) error {
	dry, size := *v, 0
	if dry.last = nil; v.merger != nil {
		dry.merger = wire.NewMerger(v.dialect, v.expect)
	}
	for rec, err := range v.reader.History(s.ctx) {
		if err != nil {
			return err
		}
		frames, _ := dry.frames(nil, rec, false)
		size += len(frames)
	}
	s.w.Header().Set("Aui-Replay-Content-Length", strconv.Itoa(size))
	return nil
}

func (v *rawView) follow(s *socket, head *streams.Head) error {
	if head != nil && v.refusal == nil {
		if err := v.begin(s, head); err != nil || v.over {
			return err
		}
	}
	if v.reader.Void(v.after) {
		if err := v.takeBack(s); err != nil || v.over {
			return err
		}
	}
	live := false
	for batch, err := range v.reader.Follow(s.ctx, s.tick()) {
		if err != nil {
			return err
		}
		for _, rec := range batch.Records {
			switch {
			case rec.Rewind != nil && rec.Rewind.Before(v.sent):
				err = v.takeBack(s)
			case s.started:
			case rec.Head != nil && rec.Head.Status < http.StatusMultipleChoices:
				err = v.begin(s, rec.Head)
			case rec.End != nil:
				err = v.unanswered(s, rec.End)
			}
			if err == nil {
				err = s.writeThen(v.frames(s.out.room(), rec, batch.Shared))
			}
			if err != nil || v.over {
				if err == nil && v.leave != nil && v.refusal == nil && s.flush() == nil {
					v.leave(true)
				}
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
		if v.leave != nil && s.started && (v.streaming() || !v.dialect.Verbatim()) {
			v.leave(true)
		}
	}
	return nil
}

// writeThen writes frames and returns err, unless the write fails.
func (s *socket) writeThen(frames []byte, err error) error { return cmp.Or(s.write(frames), err) }

// begin sends the backend's status and headers, and if that is a refusal, its body too.
func (v *rawView) begin(s *socket, head *streams.Head) error {
	h, dialect := s.w.Header(), wire.Dialect(head.Dialect)
	for name, values := range head.Header {
		if h[name] == nil && (name != "Content-Length" || s.r.Method == http.MethodHead) {
			h[name] = values
		}
	}
	if exposed := h.Get("Access-Control-Expose-Headers"); exposed != "" && len(head.Header) > 0 {
		h.Set("Access-Control-Expose-Headers", exposed+", "+strings.Join(slices.Sorted(maps.Keys(head.Header)), ", "))
	}
	if dialect.Verbatim() {
		h.Set("Rejoin-Verbatim", "true")
	}
	// The backend may have said text/html, and this is the console's origin.
	h.Set("Content-Security-Policy", "sandbox; default-src 'none'")
	s.start(head.Status, cmp.Or(head.Header.Get("Content-Type"), dialect.ContentType()))
	if v.over = head.Status >= http.StatusMultipleChoices || head.Status == http.StatusNoContent; len(head.Body) > 0 && s.r.Method != http.MethodHead {
		return s.write(head.Body)
	}
	return nil
}

// beginEarly sends a 200 in the backend's stead. Whatever goes wrong later is told in band.
func (v *rawView) beginEarly(s *socket) { s.start(http.StatusOK, v.dialect.ContentType()) }

func (v *rawView) heartbeat(s *socket) error {
	beat := v.dialect.Heartbeat()
	if !s.started {
		if !v.streaming() || beat == "" || v.refusal != nil {
			return nil
		}
		v.beginEarly(s)
	}
	// A comment would spoil a reply that turns out not to be SSE.
	if v.sent.IsZero() && strings.HasPrefix(beat, ":") {
		beat = "\n"
	}
	return s.write([]byte(beat))
}

// frames is what a record adds to the body. It may use room, which is empty.
func (v *rawView) frames(room []byte, rec *streams.Record, shared bool) ([]byte, error) {
	frames := room
	switch {
	case v.over:
	case rec.Head != nil:
		v.note(rec.Head)
	case rec.HasEvents() && !v.reader.Void(rec.ID()):
		if v.remember(rec); shared && !v.ownIDs && !v.hasStep && v.merger == nil {
			return rec.Frames(rawFrames, v.dialect.AppendEvent), nil
		}
		for id, event := range rec.Events() {
			switch e := (wire.Event{Name: event.Name, Data: event.Data}); {
			case v.ownIDs:
				frames = v.dialect.AppendOwnEvent(frames, e.Name, e.Data)
			case v.repeatsStep(e):
			default:
				frames = v.appendEvent(frames, id, e)
			}
		}
	case rec.End != nil:
		frames = v.endMerging(frames)
		ending, err := v.ending(rec.ID().Append(nil), rec.End)
		return append(frames, ending...), err
	}
	if v.merger != nil && !rec.ID().Before(*v.until) {
		frames = v.endMerging(frames)
	}
	return frames, nil
}
