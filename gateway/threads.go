package gateway

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/rejoin-stream/rejoin/streams"
)

func (c *call) getThreadRun() error {
	run, _, err := c.store.LatestRun(c.ctx, c.scope, c.param("thread"))
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, run)
}

// threadCursor is an id of the thread view: "<place of the run>-<cursor in the run>".
type threadCursor struct {
	place uint64
	after streams.Cursor
}

func parseThreadCursor(text string) (tc threadCursor, err error) {
	if text = strings.TrimPrefix(text, "seq:"); text == "" || text == "0" {
		return tc, nil
	}
	place, rest, _ := strings.Cut(text, "-")
	if tc.place, err = strconv.ParseUint(place, 10, 63); err != nil || tc.place == 0 || rest == "" {
		return tc, fmt.Errorf("%w: %.40q is not an id of a thread's stream; send one as you received it, such as 12-1041.002", streams.ErrBadCursor, text)
	}
	tc.after, err = streams.ParseCursor(rest)
	return tc, err
}

// followThread sends a thread's runs one after another, and then waits for more.
func (c *call) followThread() error {
	at, err := parseThreadCursor(c.cursorText())
	if err != nil {
		return err
	}
	s, err := c.openSocket()
	if err != nil {
		return c.comeBack(err)
	}
	defer s.close()
	thread, err := c.store.OpenThread(s.ctx, c.scope, c.param("thread"))
	if err != nil {
		return c.comeBack(err)
	}
	defer thread.Close()
	var resumed *streams.Reader
	if at.place != 0 {
		if resumed, err = s.resumeThread(thread, at); err != nil {
			return c.comeBack(err)
		}
		defer resumed.Close()
	}
	s.start(http.StatusOK, sseType)
	if resumed != nil {
		err = s.sendEvents(resumed, idPrefix(at.place))
	}
	for err == nil {
		if err = s.pingAndFlush(); err == nil {
			at.place, err = s.sendNextRun(thread, at.place)
		}
	}
	s.interrupt("", err)
	return nil
}

func (s *socket) resumeThread(thread *streams.Thread, at threadCursor) (*streams.Reader, error) {
	run, place, err := thread.Next(s.ctx, at.place, 0)
	if err != nil {
		return nil, err
	}
	if run == nil || place != at.place {
		return nil, thread.Missing(s.ctx, at.place)
	}
	return s.store.Read(s.ctx, s.scope, run.ID, at.after)
}

// sendNextRun sends the run after a place, if one comes within a tick, and returns the new place.
func (s *socket) sendNextRun(thread *streams.Thread, after uint64) (uint64, error) {
	run, place, err := thread.Next(s.ctx, after+1, s.tick())
	if run == nil {
		return after, err
	}
	r, err := s.store.Read(s.ctx, s.scope, run.ID, streams.Cursor{})
	if errors.Is(err, streams.ErrNotFound) || errors.Is(err, streams.ErrExpired) {
		return place, nil
	}
	if err != nil {
		return after, err
	}
	defer r.Close()
	if err := s.write(ownFrame(append(idPrefix(place), '0'), "rejoin.run", r.Run)); err != nil {
		return after, err
	}
	return place, s.sendEvents(r, idPrefix(place))
}

// idPrefix has no spare capacity, so that appending to it never shares memory.
func idPrefix(place uint64) []byte {
	prefix := fmt.Appendf(nil, "%d-", place)
	return prefix[:len(prefix):len(prefix)]
}
