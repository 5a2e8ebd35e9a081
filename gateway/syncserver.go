package gateway

// The routes of the assistant-ui sync server, but for /api/chat.

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// syncRun reads the request, and the run of the thread that it names, if there is one.
func (c *call) syncRun() (run *streams.Run, wanted string, err error) {
	var body struct {
		ThreadID string `json:"threadId"`
		RunID    string `json:"runId"`
	}
	if _, err := c.decode(&body, lenient); err != nil {
		return nil, "", err
	}
	// assistant-ui's request for the initial state carries its own idea of the thread, which only the URL can overrule.
	run, err = c.currentRun(cmp.Or(c.r.URL.Query().Get("threadId"), body.ThreadID))
	return run, body.RunID, err
}

func syncStatus(run *streams.Run) string {
	switch {
	case run == nil:
		return "not_found"
	case run.Status == streams.Completed:
		return "completed"
	case run.Status == streams.Cancelled:
		return "aborted"
	case run.Status == streams.Failed:
		return "error"
	}
	return "running"
}

func (c *call) syncResume() error {
	run, wanted, err := c.syncRun()
	switch {
	case err != nil:
		return err
	case run == nil:
		c.w.Header().Set("X-Stream-Status", syncStatus(nil))
		c.w.WriteHeader(http.StatusOK)
		return nil
	case wanted != "" && wanted != run.ID:
		c.w.Header().Set("X-Stream-Status", "run_mismatch")
		return refuse(http.StatusConflict, "run_mismatch", "the thread has a later run; ask /api/initial-state again")
	}
	return c.stream(run.ID, rawView{syncHeaders: true, assumed: wire.AnyChat})
}

// hasInitialState reports whether syncInitialState would find anything in the request of this start.
func hasInitialState(st streams.Start) bool {
	if st.Thread == "" || st.Backend == "" {
		return false
	}
	req, err := wire.DecodeRequest(st.Request)
	return err != nil || wire.MayHaveField(req.Body, "state")
}

func (c *call) syncInitialState() error {
	run, _, err := c.syncRun()
	if err != nil {
		return err
	}
	if run == nil {
		return c.noContent()
	}
	started := struct {
		State json.RawMessage `json:"state"`
	}{json.RawMessage("null")}
	if run.Backend != "" {
		if c.body.Release(); run.RequestSize > 0 {
			if err := c.hold(3*run.RequestSize, askWait); err != nil {
				return err
			}
		}
		stored, err := c.store.Request(c.ctx, run)
		if errors.Is(err, streams.ErrExpired) { // it was dropped, for having no state
			stored, err = wire.Request{}.Encode(), nil
		}
		if err != nil {
			return err
		}
		req, err := wire.DecodeRequest(stored)
		if err != nil {
			return err
		}
		_ = json.Unmarshal(req.Body, &started) // a body that is not a JSON object has no state
	}
	id, _ := json.Marshal(run.ID) // it is a string
	c.writeJSONText(c.w, http.StatusOK, []byte(`{"runId":`), id, []byte(`,"state":`), compact(started.State), []byte("}\n"))
	return nil
}

func (c *call) syncCancel() error {
	run, _, err := c.syncRun()
	if run != nil {
		if run, err = c.cancel(run); err == nil {
			err = c.store.Dismiss(c.ctx, run)
		}
	}
	if err != nil && !errors.Is(err, streams.ErrNotFound) {
		return err
	}
	return c.reply(http.StatusOK, map[string]bool{"success": true, "found": run != nil})
}

func (c *call) syncStatus() error {
	run, _, err := c.syncRun()
	if err != nil {
		return err
	}
	reply := map[string]any{"isRunning": run != nil && run.End == nil, "status": syncStatus(run), "completedAt": nil}
	if run != nil && run.End != nil {
		reply["completedAt"] = run.EndedAt.UnixMilli()
	}
	return c.reply(http.StatusOK, reply)
}

func (c *call) syncHealth() error {
	status, link := http.StatusOK, "connected"
	health, err := c.store.Health(c.ctx)
	if err != nil {
		status, link = http.StatusServiceUnavailable, "disconnected"
	}
	servers := []map[string]any{}
	for _, p := range health.Producers {
		servers = append(servers, map[string]any{
			"url": p.Name, "healthy": !p.Draining, "exhausted": p.Exhausted,
			"activeThreads": p.Running, "runningThreads": p.Running,
			"memoryUsage": fmt.Sprintf("%.0f%%", 100*float64(p.Memory)/float64(max(p.MemoryLimit, 1))),
		})
	}
	// Probes written for the sync server read "redis".
	return c.reply(status, map[string]any{"redis": link, "nats": link, "servers": servers})
}
