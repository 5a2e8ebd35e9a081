package gateway

// The routes of the AI SDK's useChat. The assistant-ui sync server shares the first.

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

func (c *call) chat() error {
	var body struct {
		ThreadID   string          `json:"threadId"`
		ID         json.RawMessage `json:"id"` // beside threadId it is the app's own, of any type
		BackendURL string          `json:"backendUrl"`
	}
	text, err := c.decode(&body, lenient)
	if err != nil {
		return err
	}
	var id string
	_ = json.Unmarshal(body.ID, &id) // anything but a string is no thread id
	thread := cmp.Or(body.ThreadID, id)
	if thread == "" {
		return badRequest("the body needs the thread's id as a string, in threadId (assistant-ui) or id (useChat)")
	}
	backend, path, err := c.backendAt(body.BackendURL)
	if err != nil {
		return err
	}
	if after, _ := c.cursor(); !after.IsZero() && c.namedRun() == "" {
		run, _, err := c.store.LatestRun(c.ctx, c.scope, thread)
		if err != nil {
			return err
		}
		return c.stream(run.ID, rawView{assumed: wire.AnyChat})
	}
	if text, err = wire.SetField(text, "backendUrl", nil); err != nil {
		return badJSON(err)
	}
	header := c.r.Header.Clone()
	header.Set("Content-Type", "application/json")
	expect := wire.Expectation{Dialect: cmp.Or(wire.Dialect(backend.Dialect), wire.AnyChat), Stream: true}
	st, err := c.proxied(backend, wire.Request{Path: path, Header: header, Body: text}, expect, ownBackend)
	if err != nil {
		return err
	}
	st.ID, st.Thread, st.Replace = c.namedRun(), thread, true
	return c.startAndStream(st, rawView{assumed: wire.AnyChat})
}

// currentRun is the thread's latest run, or nil if it has none or that was dismissed.
func (c *call) currentRun(thread string) (*streams.Run, error) {
	if thread == "" {
		return nil, nil
	}
	run, dismissed, err := c.store.LatestRun(c.ctx, c.scope, thread)
	if dismissed || errors.Is(err, streams.ErrNotFound) {
		return nil, nil
	}
	return run, err
}

func (c *call) chatStream() error {
	after, err := c.cursor()
	if err != nil {
		return err
	}
	run, err := c.currentRun(c.param("thread"))
	if err != nil {
		return err
	}
	// A reader with a cursor is owed the rest, even if the run has ended since.
	if run == nil || run.End != nil && after.IsZero() && c.r.URL.Query().Get("ended") != "true" {
		return c.noContent()
	}
	return c.stream(run.ID, rawView{assumed: wire.AnyChat})
}

func (c *call) chatStop() error {
	run, err := c.currentRun(c.param("thread"))
	live := run != nil && run.End == nil
	if live {
		_, err = c.cancel(run)
	}
	if err != nil && !errors.Is(err, streams.ErrNotFound) {
		return err
	}
	return c.reply(http.StatusOK, map[string]bool{"success": true, "found": live})
}
