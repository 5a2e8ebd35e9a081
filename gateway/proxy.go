package gateway

import (
	"cmp"
	"net/http"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// proxy makes a run of a request from any SDK that has a base URL.
func (c *call) proxy() error { return c.relay(thirdParty) }

func (c *call) relay(whose party) error {
	backend, path, err := c.backendTarget()
	if err != nil {
		return err
	}
	req := wire.Request{Path: path, Header: c.r.Header}
	if req.Body, err = c.readBody(c.opts.MaxBodySize, bodyTooLarge); err != nil {
		return err
	}
	if c.r.Method != http.MethodPost {
		req.Method = c.r.Method
	}
	expect, id := wire.Expect(backend.URL, wire.Dialect(backend.Dialect), req), c.namedRun()
	// A caller that names its run with our header resumes through us.
	expect.OwnIDs = expect.OwnIDs && id == ""
	if !c.onlyFetches() {
		id = cmp.Or(id, c.r.Header.Get("Idempotency-Key"))
	}
	if expect.Dialect == wire.AGUI {
		id = cmp.Or(id, c.r.Header.Get("X-Run-Id"))
	}
	st, err := c.proxied(backend, req, expect, whose)
	if err != nil {
		return err
	}
	st.ID, st.Thread = id, unescape(c.r.Header.Get("Rejoin-Thread"))
	return c.startAndStream(st, rawView{ownIDs: expect.OwnIDs})
}

// namedRun is the id that the caller has chosen for its run, if any.
func (c *call) namedRun() string { return unescape(c.r.Header.Get("Rejoin-Run-Id")) }

// onlyFetches reports whether the request's method asks for no work that would be worth finishing.
func (c *call) onlyFetches() bool {
	return c.r.Method == http.MethodGet || c.r.Method == http.MethodHead || c.r.Method == http.MethodOptions
}

// startAndStream starts a drop-in route's run, or finds the one that an earlier try started, and sends its raw view.
func (c *call) startAndStream(st streams.Start, view rawView) (err error) {
	if st.CancelUnread, err = c.cancelUnread("", st.CancelUnread); err != nil {
		return err
	}
	if !view.ownIDs {
		if view.after, err = c.cursor(); err != nil {
			return err
		}
	}
	view.starter = true
	s, err := c.openRaw(&view)
	if err != nil {
		return err
	}
	defer s.close()
	st.Again = view.after.IsZero()
	try, counted := c.try()
	counted = counted && st.ID == ""
	var run *streams.Run
	if counted {
		st.Identity = append(st.Identity, c.backendAccount()...)
		if try > 0 {
			run, err = c.store.Abandoned(c.ctx, c.scope, st, try)
		}
	}
	if run == nil && err == nil {
		view.reader, err = c.store.StartReading(c.ctx, c.scope, c.limited(st, view.after), view.after)
	} else if err == nil {
		view.reader, err = c.store.Read(c.ctx, c.scope, run.ID, view.after)
	}
	if c.body.Release(); err != nil {
		return err
	}
	run = view.reader.Run
	if counted {
		view.leave = c.store.Await(c.scope, run, try, c.callerDeadline())
		defer view.leave(false)
	}
	if st.ID == "" && c.onlyFetches() {
		defer c.abandon(run, &view)
	}
	c.identify(run)
	return view.send(s)
}

// abandon cancels a run that nobody can want any more. A server may allow a
// session only one open stream, and would refuse the caller's next.
func (c *call) abandon(run *streams.Run, view *rawView) {
	if !view.over {
		_, _ = c.cancel(run) // else it ends at its idle limit
	}
}
