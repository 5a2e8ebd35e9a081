package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	standard "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/internal/webhook"
	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

// misbehaving is a backend that ends a run as the last part of its path says.
func misbehaving(w http.ResponseWriter, r *http.Request) {
	switch strings.TrimPrefix(r.URL.Path, "/base/") {
	case "completed":
		say(w, "data: the answer")
	case "backend_error":
		w.WriteHeader(http.StatusInternalServerError)
	case "truncated":
		say(w, "data: 1")
		panic(http.ErrAbortHandler)
	case "backend_unreachable":
		panic(http.ErrAbortHandler)
	case "event_too_large":
		say(w, "data: "+strings.Repeat("1", 2*kib))
	case "run_too_large":
		say(w, strings.Repeat("data: 1234567890\n\n", kib))
	default:
		say(w, "data: 1")
		hang(r)
	}
}

func TestWebhookTellsOfEveryOutcome(t *testing.T) {
	const secret = "whsec_Z2F0ZXdheSB3ZWJob29rIHRlc3Qgc2VjcmV0IDAwMDE="
	backend := serve(t, http.HandlerFunc(misbehaving)).URL + "/base"
	w := newWorld(t, setup{
		Options: Options{Backends: []Backend{
			{Name: "ai", URL: backend},
			{Name: "idle", Limits: streams.Limits{IdleTimeout: 200 * time.Millisecond}},
			{Name: "brief", Limits: streams.Limits{MaxRunTime: 200 * time.Millisecond}},
		}},
		store:    streams.Options{Limits: streams.Limits{MaxEventSize: kib, MaxRunSize: 4 * kib}},
		producer: producer.Options{Lease: 500 * time.Millisecond},
	})
	w.backendURL = backend
	w.tasks = map[string]producer.Task{"fail": func(context.Context, *producer.Run) error { return errors.New("no") }}

	type message struct {
		Type string
		Data struct {
			Run       rig.Run
			StreamURL string `json:"stream_url"`
		}
	}
	verifier, err := standard.NewWebhook(secret)
	if err != nil {
		t.Fatal(err)
	}
	messages := make(chan message, 100)
	receiver := serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		var m message
		if err := errors.Join(verifier.Verify(body, r.Header), json.Unmarshal(body, &m)); err != nil {
			t.Error(err)
		}
		messages <- m
	}))
	sender, err := webhook.New(t.Context(), w.node.store, webhook.Options{URL: receiver.URL, Secret: secret, Metrics: w.gateway.opts.Metrics})
	if err != nil {
		t.Fatal(err)
	}
	background(t, sender.Run)

	// Each run's id is the reason that it should end with.
	proxied := func(id string) started { return w.start(object{"id": id, "backend": "ai", "path": id}) }
	crash := w.produce(w.node.store, nil)
	w.open(proxied("producer_lost").EventsURL).expect("1")
	crash()
	w.produce(w.node.store, nil)
	for _, id := range []string{"completed", "backend_error", "backend_unreachable", "truncated", "event_too_large", "run_too_large"} {
		proxied(id)
	}
	w.start(object{"id": "stalled", "backend": "idle"})
	w.start(object{"id": "timed_out", "backend": "brief"})
	w.start(object{"id": "unread", "cancel_unread": "1s"})
	w.start(object{"id": "task_error", "task": "fail"})
	w.start(object{"id": "replaced", "thread": "t"})
	w.want(200, post, w.start(object{"id": "requested", "thread": "t", "on_conflict": "replace"}).path()+"/cancel", nil)

	awaited := map[string]bool{"completed": true}
	for _, reason := range document().Components.Schemas["Run"].Value.Properties["reason"].Value.Enum {
		if name, ok := reason.(string); ok {
			awaited[name] = true
		}
	}
	for outcomes := len(awaited); len(awaited) > 0; {
		m := receive(t, messages)
		run := m.Data.Run
		same(t, "the run in the message", run, w.run(run.ID))
		same(t, "type", m.Type, "run."+run.Status)
		if run.Status == "completed" {
			w.open(m.Data.StreamURL).finish("the answer")
		} else {
			same(t, "reason", run.Reason, run.ID)
		}
		if delete(awaited, run.ID); len(awaited) == 0 {
			eventually(t, "all are counted", func() bool { return w.metric(`webhook_deliveries_total{result="delivered"}`) >= float64(outcomes) })
		}
	}
}
