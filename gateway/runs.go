package gateway

import (
	"errors"
	"net/http"
	"strconv"

	"github.com/rejoin-stream/rejoin/streams"
)

const maxPage = 200

func (c *call) getRun() error {
	run, err := c.store.Get(c.ctx, c.scope, c.param("id"))
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, run)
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
	page, err := c.store.List(c.ctx, c.scope, filter)
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, map[string]any{"runs": append([]*streams.Run{}, page.Runs...), "next_cursor": orNull(page.Next)})
}

func (c *call) getTimeline() error {
	entries, truncated, err := c.store.Timeline(c.ctx, c.scope, c.param("id"))
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, map[string]any{"entries": entries, "truncated": truncated})
}

func (c *call) cancelRun() error { return c.cancelByID(c.param("id")) }

func (c *call) cancelByID(id string) error {
	run, err := c.store.Get(c.ctx, c.scope, id)
	switch {
	case err == nil:
		run, err = c.cancel(run)
	case errors.Is(err, streams.ErrNotFound):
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
	token, expires := c.auth.ReadToken(run.Tenant, c.scope.User, run.ID)
	return c.reply(http.StatusOK, map[string]any{"read_token": token, "expires_at": expires.UTC()})
}

func orNull[T ~string](text T) *T {
	if text == "" {
		return nil
	}
	return &text
}
