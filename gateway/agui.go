package gateway

// The routes of AG-UI clients, with the resume and the cancel of TanStack AI's.

import (
	"cmp"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

type aguiIDs struct {
	ThreadID string `json:"threadId"`
	RunID    string `json:"runId"`
}

func (c *call) aguiRun() error {
	backend, path, err := c.backendTarget()
	if err != nil {
		return err
	}
	var ids aguiIDs
	req := wire.Request{Path: path, Header: c.r.Header}
	if req.Body, err = c.decode(&ids, lenient); err != nil {
		return err
	}
	id := cmp.Or(c.r.Header.Get("X-Run-Id"), ids.RunID)
	if id == "" || ids.ThreadID == "" {
		return badRequest("the body needs threadId and runId as strings, as an AG-UI client sends them")
	}
	st, err := c.proxied(backend, req, expectation(backend, req), ownBackend)
	if err != nil {
		return err
	}
	st.ID, st.Thread, st.Replace = id, ids.ThreadID, true
	return c.startAndStream(st, rawView{})
}

// aguiJoin replays a run. Any other GET, such as TanStack AI's for a thread's history, is the backend's.
func (c *call) aguiJoin() error {
	query := c.r.URL.Query()
	id, offset := cmp.Or(c.r.Header.Get("X-Run-Id"), query.Get("runId")), cmp.Or(c.cursorText(), query.Get("offset"))
	if id == "" {
		return c.relay(ownBackend)
	}
	if offset == "-1" {
		offset = ""
	}
	after, err := streams.ParseCursor(offset)
	if err != nil {
		return err
	}
	return c.streamAfter(id, rawView{after: after})
}

func (c *call) aguiStop() error {
	var ids aguiIDs
	if _, err := c.decode(&ids, lenient); err != nil {
		return err
	}
	return c.cancelByID(ids.RunID)
}
