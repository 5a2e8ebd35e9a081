package gateway

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strconv"

	"github.com/rejoin-stream/rejoin/internal/auth"
	"github.com/rejoin-stream/rejoin/streams"
)

const maxPage, maxUser = 200, 256

// namedInPath reads the run that the path names.
func (c *call) namedInPath() (*streams.Run, error) {
	run, err := c.store.Get(c.ctx, c.scope, c.param("id"))
	if err != nil {
		return nil, err
	}
	return run, c.mayRead(run)
}

func (c *call) getRun() error {
	run, err := c.namedInPath()
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, run)
}

// withFields is a run's JSON with more fields.
func withFields(run *streams.Run, more map[string]string) json.RawMessage {
	fields, _ := json.Marshal(run) // its metadata was checked when it started
	added, _ := json.Marshal(more)
	fields[len(fields)-1] = ','
	return append(fields, added[1:]...)
}

// selection is the scope, narrowed to the query's user. An empty filter is refused: it must not pass for "all".
func (c *call) selection(query url.Values) (streams.Scope, error) {
	scope, user := c.scope, query.Get("user")
	switch {
	case !query.Has("user"):
	case user == "" || len(user) > maxUser:
		return scope, badRequest("user must be 1 to %d bytes long", maxUser)
	case scope.User != "" && scope.User != user:
		return scope, refuse(http.StatusForbidden, "forbidden", "a JWT sees only its own user's runs; use an API key")
	default:
		scope.User = user
	}
	return scope, nil
}

func (c *call) listRuns() (err error) {
	query := c.r.URL.Query()
	filter := streams.Filter{Thread: query.Get("thread"), Status: streams.Status(query.Get("status")), Cursor: query.Get("cursor")}
	switch filter.Status {
	case "", streams.Queued, streams.Running, streams.Completed, streams.Failed, streams.Cancelled:
	default:
		return badRequest("status is %.40q; use queued, running, completed, failed or cancelled", filter.Status)
	}
	if limit := query.Get("limit"); limit != "" {
		if filter.Limit, err = strconv.Atoi(limit); err != nil || filter.Limit < 1 || filter.Limit > maxPage {
			return badRequest("limit is %.40q; use a number from 1 to %d", limit, maxPage)
		}
	}
	scope, err := c.selection(query)
	if err != nil {
		return err
	}
	if err := c.hold(int64(cmp.Or(filter.Limit, 50))*listedRunCost, askWait); err != nil {
		return err
	}
	filter.EveryTenant = c.caller.Operator && c.namedTenant(c.caller) == ""
	page, err := c.store.List(c.ctx, scope, filter)
	if err != nil {
		return err
	}
	runs := make([]any, len(page.Runs))
	for i, run := range page.Runs {
		if runs[i] = run; filter.EveryTenant {
			runs[i] = withFields(run, map[string]string{"tenant": run.Tenant})
		}
	}
	return c.reply(http.StatusOK, map[string]any{"runs": runs, "next_cursor": orNull(page.Next)})
}

func (c *call) eraseRuns() error {
	query, err := url.ParseQuery(c.r.URL.RawQuery)
	if err != nil {
		return badRequest("the query is malformed; percent-encode the user and the thread")
	}
	// A filter that was dropped in silence would erase more than was meant.
	for name, values := range query {
		if name != "user" && name != "thread" && (name != "tenant" || !c.caller.Operator) || len(values) > 1 || values[0] == "" {
			return badRequest("the parameter %.40q is unknown, empty or repeated; give user, thread or both", name)
		}
	}
	if c.caller.Operator && c.namedTenant(c.caller) == "" {
		return badRequest("with an operator key, name the tenant in Rejoin-Tenant, or with --tenant")
	}
	scope, err := c.selection(query)
	if err == nil {
		err = c.hold(maxPage*listedRunCost, askWait)
	}
	if err != nil {
		return err
	}
	deleted, more, err := c.store.Erase(c.ctx, scope, query.Get("thread"))
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, map[string]any{"deleted": deleted, "more": more})
}

func (c *call) getTimeline() error {
	entries, truncated, err := c.store.Timeline(c.ctx, c.scope, c.param("id"))
	if err == nil && c.caller.Instance != "" {
		_, err = c.namedInPath() // afterwards, since a run that has taken the id stays
	}
	if err != nil {
		return err
	}
	if !c.auth.Oversees(auth.Principal{Operator: c.caller.Operator}) {
		for i := range entries {
			entries[i].Producer = "" // it is a host's name
		}
	}
	return c.reply(http.StatusOK, map[string]any{"entries": entries, "truncated": truncated})
}

func (c *call) cancelRun() error { return c.cancelByID(c.param("id")) }

func (c *call) cancelByID(id string) error {
	run, err := c.store.Get(c.ctx, c.scope, id)
	if err == nil {
		run, err = c.cancel(run)
	}
	if errors.Is(err, streams.ErrNotFound) { // perhaps only by now, after a delete or a power cut
		// A cancel that waits for its run is stored as a start is, so it counts as one.
		if err = c.withinStartRate(); err == nil {
			run, err = c.store.Cancel(c.ctx, c.scope, id)
		}
	}
	if err != nil {
		return err
	}
	if run == nil {
		return c.reply(http.StatusAccepted, map[string]any{"id": id, "status": streams.Cancelled})
	}
	return c.reply(http.StatusOK, run)
}

func (c *call) cancel(run *streams.Run) (*streams.Run, error) {
	return c.store.Stop(c.ctx, run, streams.End{Status: streams.Cancelled, Reason: streams.Requested})
}

func (c *call) deleteRun() error {
	if err := c.store.Delete(c.ctx, c.scope, c.param("id")); err != nil {
		return err
	}
	return c.noContent()
}

func (c *call) makeToken() error {
	run, err := c.store.Get(c.ctx, c.scope, c.param("id"))
	if err != nil {
		return err
	}
	token, expires := c.auth.ReadToken(run.Tenant, run.Owner, run.ID, run.Instance)
	return c.reply(http.StatusOK, map[string]any{"read_token": token, "expires_at": expires.UTC()})
}

func orNull[T ~string](text T) *T {
	if text == "" {
		return nil
	}
	return &text
}
