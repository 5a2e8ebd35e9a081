package gateway

import (
	"cmp"
	"encoding/json"
	"math"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/time/rate"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

const (
	maxRatedTenants = 10000
	maxHeaderBytes  = 64 << 10
)

type startBody struct {
	ID           *string           `json:"id"`
	Thread       string            `json:"thread"`
	OnConflict   string            `json:"on_conflict"`
	Metadata     json.RawMessage   `json:"metadata"`
	Backend      *string           `json:"backend"`
	Path         string            `json:"path"`
	Headers      map[string]string `json:"headers"`
	Body         json.RawMessage   `json:"body"`
	Task         *string           `json:"task"`
	Input        json.RawMessage   `json:"input"`
	CancelUnread string            `json:"cancel_unread"`
}

func (c *call) startRun() error {
	var body startBody
	if _, err := c.decode(&body, strict); err != nil {
		return err
	}
	st, err := c.describe(&body)
	if err != nil {
		return err
	}
	if st.ID, err = c.chosenID(body.ID); err != nil {
		return err
	}
	if st.CancelUnread, err = c.cancelUnread(body.CancelUnread, st.CancelUnread); err != nil {
		return err
	}
	return c.create(st, func(st streams.Start) (*streams.Run, bool, error) { return c.store.Start(c.ctx, c.scope, st) })
}

func (c *call) retryRun() error {
	var body struct {
		ID *string `json:"id"`
	}
	if _, err := c.decode(&body, strict); err != nil {
		return err
	}
	id, err := c.chosenID(body.ID)
	if err != nil {
		return err
	}
	if ofTenant(c.opts.TenantBackends, c.scope.Tenant) != nil {
		failed, err := c.namedInPath()
		if err != nil {
			return err
		}
		if failed.Backend != "" && !c.mayCall(failed.Backend) {
			return c.notAllowed(failed.Backend)
		}
	}
	unread, err := c.cancelUnread("", 0)
	if err != nil {
		return err
	}
	return c.create(streams.Start{ID: id, CancelUnread: unread}, func(st streams.Start) (*streams.Run, bool, error) {
		return c.store.Retry(c.ctx, c.scope, c.param("id"), st)
	})
}

func (c *call) chosenID(id *string) (string, error) {
	if id == nil {
		return c.r.Header.Get("Idempotency-Key"), nil
	}
	if *id == "" {
		return "", badRequest("the run id is empty; leave it out to have one made")
	}
	return *id, nil
}

// cancelUnread reads the body's field, or else the header.
func (c *call) cancelUnread(field string, otherwise time.Duration) (time.Duration, error) {
	text := cmp.Or(field, c.r.Header.Get("Rejoin-Cancel-Unread"))
	if text == "" {
		return otherwise, nil
	}
	limit, err := time.ParseDuration(text)
	if err != nil || limit < time.Second {
		return 0, badRequest("cancel_unread, or Rejoin-Cancel-Unread, is %.40q; use a time of a second or more with its unit, such as 30s or 5m", text)
	}
	return limit, nil
}

func (c *call) describe(body *startBody) (st streams.Start, err error) {
	body.Body, body.Input = present(body.Body), present(body.Input)
	switch {
	case body.OnConflict != "" && body.OnConflict != "reject" && body.OnConflict != "replace":
		return st, badRequest("on_conflict is %.40q; use reject or replace", body.OnConflict)
	case body.Backend != nil && body.Task != nil:
		return st, badRequest("a run has a backend or a task, not both")
	case body.Backend == nil && (body.Path != "" || body.Headers != nil || body.Body != nil):
		return st, badRequest("path, headers and body are sent to a backend, so name one in \"backend\"")
	case body.Task == nil && body.Input != nil:
		return st, badRequest("input is given to a task, so name one in \"task\"")
	case body.Task != nil && *body.Task == "":
		return st, badRequest("the task name is empty")
	case body.Task != nil:
		st = streams.Start{Task: *body.Task, Request: body.Input, Identity: [][]byte{compact(body.Input)}}
	case body.Backend != nil:
		if st, err = c.describeProxied(body); err != nil {
			return st, err
		}
	}
	st.Thread, st.Replace, st.Metadata = body.Thread, body.OnConflict == "replace", compact(present(body.Metadata))
	if len(st.Metadata) == 0 {
		st.Metadata = nil
	}
	return st, nil
}

func (c *call) describeProxied(body *startBody) (streams.Start, error) {
	b, err := c.backend(*body.Backend)
	if err != nil {
		return streams.Start{}, err
	}
	req := wire.Request{Path: body.Path, Header: http.Header{}, Body: body.Body}
	size := 0
	for name, value := range body.Headers {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return streams.Start{}, badRequest("header %.100q has a character that HTTP does not allow", name)
		}
		req.Header.Set(name, value)
		size += len(name) + len(value)
	}
	if size+len(body.Path) > maxHeaderBytes {
		return streams.Start{}, badRequest("path and headers are over %d bytes", maxHeaderBytes)
	}
	var text string
	if kind := req.Header.Get("Content-Type"); kind == "" && req.Body != nil {
		req.Header.Set("Content-Type", "application/json")
	} else if !strings.Contains(kind, "json") && json.Unmarshal(req.Body, &text) == nil {
		req.Body = []byte(text) // a string under another type is the body itself
	}
	st, err := c.proxied(b, req, expectation(b, req), ownBackend)
	// A repeat may carry a fresher credential, but nothing else may differ.
	req.Header.Del("Authorization")
	req.Body = compact(req.Body)
	st.Identity = [][]byte{req.Encode()}
	return st, err
}

// create starts a /v1 run, and replies with it or with its events.
func (c *call) create(st streams.Start, start func(streams.Start) (*streams.Run, bool, error)) error {
	var (
		s     *socket
		after streams.Cursor
		err   error
	)
	if c.acceptsSSE() {
		if after, err = c.cursor(); err != nil {
			return err
		}
		if s, err = c.openSocket(); err != nil {
			return err
		}
		defer s.close()
	}
	run, created, err := start(c.limited(st, after))
	c.body.Release()
	if err != nil {
		return err
	}
	path := "/v1/runs/" + url.PathEscape(run.ID)
	token := c.identify(run)
	if s != nil {
		return s.eventView(run.ID, after)
	}
	status := http.StatusOK
	if created {
		status = http.StatusCreated
		c.w.Header().Set("Location", path)
	}
	return c.reply(status, withFields(run, map[string]string{"events_url": path + "/events", "stream_url": path + "/stream", "read_token": token}))
}

// identify tells the caller which run it has started, and returns a read token for it.
func (c *call) identify(run *streams.Run) string {
	token, _ := c.auth.ReadToken(run.Tenant, run.Owner, run.ID, run.Instance)
	c.w.Header().Set("Rejoin-Run-Id", url.PathEscape(run.ID))
	c.w.Header().Set("Rejoin-Read-Token", token)
	return token
}

// limited adds the checks that only a new run must pass.
func (c *call) limited(st streams.Start, after streams.Cursor) streams.Start {
	id := st.ID
	st.MaxLive, st.MaxStore, st.DropRequest = c.opts.MaxLiveRuns, ofTenant(c.opts.TenantMaxStore, c.scope.Tenant), !hasInitialState(st)
	st.Admit = func() error {
		switch {
		case !after.IsZero() && id == "":
			return refuse(http.StatusBadRequest, "bad_cursor", "this request has a cursor but no run id, so it would start a second run; give runs an id to make a repeat safe")
		case !after.IsZero():
			return refuse(http.StatusNotFound, "not_found", "there is no run %q to resume; leave the cursor out to start it", id)
		}
		return c.withinStartRate()
	}
	return st
}

func (c *call) withinStartRate() error {
	perSecond := c.opts.StartRate
	if perSecond <= 0 {
		return nil
	}
	fresh := rate.NewLimiter(rate.Limit(perSecond), int(math.Ceil(perSecond)))
	known, _, _ := c.starts.PeekOrAdd(c.scope.Tenant, fresh)
	if cmp.Or(known, fresh).Allow() {
		return nil
	}
	return refuse(http.StatusTooManyRequests, "rate_limited", "the tenant may start %g runs a second (--start-rate); wait and try again", perSecond).
		after(time.Duration(float64(time.Second) / perSecond))
}
