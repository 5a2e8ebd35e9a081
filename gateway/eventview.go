package gateway

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// The slots in which a record keeps its encoded frames.
const (
	eventFrames = iota
	rawFrames
)

const (
	sseType   = "text/event-stream; charset=utf-8"
	pingFrame = ": ping\n\n"
	liveFrame = "event: rejoin.live\ndata: {}\n\n"
	// maxIDBytes is room for any event's id.
	maxIDBytes = 32
)

func (c *call) getEvents() error {
	after, err := c.cursor()
	if err != nil {
		return err
	}
	s, err := c.openSocket()
	if err != nil {
		return c.comeBack(err)
	}
	defer s.close()
	return s.eventView(c.param("id"), after)
}

// eventView sends a run as server-sent events, from after a cursor to its end.
func (s *socket) eventView(id string, after streams.Cursor) error {
	r, err := s.read(id, after)
	if err != nil {
		return s.comeBack(err)
	}
	s.w.Header().Set("Rejoin-Run-Id", url.PathEscape(id))
	if r.Run.End != nil && after == r.Run.LastEventID {
		r.Close()
		return s.noContent()
	}
	s.start(http.StatusOK, sseType)
	send := func(s *socket) {
		defer r.Close()
		if err := s.sendEvents(r, nil); err != nil {
			s.interrupt(r.Run.ID, err)
		}
	}
	// A finished run is soon sent, and its connection is worth keeping.
	if r.Run.End != nil || !s.detach(send) {
		send(s)
	}
	return nil
}

// sendEvents writes a run up to its end. Its ids begin with prefix, if there is one.
func (s *socket) sendEvents(r *streams.Reader, prefix []byte) (err error) {
	leave := r.Attend()
	defer func() { leave(s.leftByChoice(err)) }()
	for batch, err := range r.Follow(s.ctx, s.tick()) {
		for i := 0; i < len(batch.Records) && err == nil; i++ {
			if rec := batch.Records[i]; batch.Shared && prefix == nil && rec.HasEvents() {
				err = s.write(rec.Frames(eventFrames, appendEvent))
			} else {
				err = s.writeRecord(rec, prefix)
			}
		}
		if err == nil && batch.Live {
			err = s.write([]byte(liveFrame))
		}
		if err == nil {
			err = s.pingAndFlush()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *socket) pingAndFlush() error {
	if s.silent() {
		if err := s.write([]byte(pingFrame)); err != nil {
			return err
		}
	}
	return s.flush()
}

func (s *socket) writeRecord(rec *streams.Record, prefix []byte) error {
	switch {
	case rec.End != nil:
		return s.write(ownFrame(rec.ID().Append(prefix), "rejoin.end", struct {
			Status streams.Status  `json:"status"`
			Reason *streams.Reason `json:"reason"`
			Error  *string         `json:"error"`
		}{rec.End.Status, orNull(rec.End.Reason), orNull(rec.End.Error)}))
	case rec.Rewind != nil:
		to := string(rec.Rewind.Append(prefix))
		return s.write(ownFrame(rec.ID().Append(prefix), "rejoin.rewind", map[string]string{"to": to}))
	}
	for id, event := range rec.Events() {
		fullID := id.Append(append(make([]byte, 0, maxIDBytes), prefix...))
		if err := s.write(appendEvent(s.out.room(), fullID, event.Name, event.Data)); err != nil {
			return err
		}
	}
	return nil
}

// appendEvent leaves out the backend's own ids, which only the raw view's first reader gets.
func appendEvent(dst, id []byte, name string, data []byte) []byte {
	if name == wire.FieldsEvent {
		return dst
	}
	return wire.AppendSSE(dst, id, name, data)
}

func ownFrame(id []byte, name string, body any) []byte {
	data, _ := json.Marshal(body) // our own types
	return wire.AppendSSE(nil, id, name, data)
}

// retryFrame spreads the reconnects of readers that were all sent away at once.
func retryFrame(why string) []byte {
	return fmt.Appendf(nil, ": %s\nretry: %d\n\n", why, 250+rand.IntN(1000))
}

// comeBack turns passing trouble into a 200, since an EventSource gives up for good on anything else.
func (c *call) comeBack(err error) error {
	why := explain(err)
	if why.status != http.StatusServiceUnavailable || why.forRoom() && !c.acceptsSSE() {
		return err
	}
	c.metrics.refusals.WithLabelValues(why.Code).Inc()
	h := c.w.Header()
	h.Set("Content-Type", sseType)
	h.Set("Cache-Control", "no-cache, no-transform")
	h.Set("Retry-After", "1")
	if (errors.Is(err, errDraining) || why.forRoom()) && c.r.ProtoMajor == 1 {
		h.Set("Connection", "close") // so that the next try can reach another gateway
	}
	_, _ = c.w.Write(retryFrame(why.Code))
	return nil
}

// interrupt closes an event view that has no end yet. The reader reconnects, and learns of anything lasting then.
func (s *socket) interrupt(id string, err error) {
	s.broke(id, err)
	if s.write(retryFrame("reconnect")) == nil {
		_ = s.flush() // the stream closes either way
	}
}
