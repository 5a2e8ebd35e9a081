package gateway

import (
	"bytes"
	"context"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/producer"
)

// reach waits for metrics, since some move just after the reply or event that they count.
func (c caller) reach(want map[string]float64) {
	c.t.Helper()
	for name, value := range want {
		eventually(c.t, name+" is right", func() bool { return c.metric(name) == value })
	}
}

func (c caller) positive(names ...string) {
	c.t.Helper()
	for _, name := range names {
		eventually(c.t, name+" moves", func() bool { return c.metric(name) > 0 })
	}
}

// Takeovers, slow readers and the webhook are counted in their own tests.
func TestMetricsFollowARun(t *testing.T) {
	w := newWorld(t, setup{})
	w.reach(map[string]float64{"nats_connected": 1, "runs_started_total": 0, "runs_ended_total": 0, "readers": 0, "refusals_total": 0, "catchups_total": 0})
	idle := w.metric("subscriptions")

	run := w.start(object{"id": "r"})
	w.want(200, post, "/v1/runs", object{"id": "r"})
	reader := w.open(run.EventsURL)
	reader.expect(live)
	w.reach(map[string]float64{"runs_started_total": 1, "readers": 1, "subscriptions": idle + 1, "first_event_seconds_count": 0})
	cursor := w.push(run, "1")
	for _, n := range numbers(2, 20) {
		w.push(run, n)
	}
	reader.expect(numbers(1, 20)...)
	w.reach(map[string]float64{"events_appended_total": 20, "first_event_seconds_count": 1, "resumes_total": 0, "replayed_events_total": 0})
	w.positive("append_seconds_count", "delivery_seconds_count", `store_bytes{stream="REJOIN_RUNS_0"}`, `store_limit_bytes{stream="REJOIN_RUNS_0"}`)

	resumed := w.open(run.EventsURL, "Last-Event-ID", cursor)
	resumed.expect(numbers(2, 20)...)
	w.reach(map[string]float64{
		"readers": 2, "resumes_total": 1, "replayed_events_total": 19, "resume_lag_events_sum": 19,
		// The readers share one subscription. On the other, the writer stores a segment on request.
		// Whether that comes in time to spare the reader a consumer depends on the machine.
		"subscriptions": idle + 2, "segments_total": 1,
	})

	w.end(run)
	w.want(200, post, w.start(nil).path()+"/cancel", nil)
	w.start(object{"task": "untaken"})
	w.do(get, "/v1/runs/unknown", nil)
	w.reach(map[string]float64{
		`runs_ended_total{reason="",status="completed"}`: 1, `runs_ended_total{reason="requested",status="cancelled"}`: 1, "runs_ended_total": 2,
		"queue_depth": 1, `refusals_total{code="not_found"}`: 1, "readers": 0, "subscriptions": idle, "gap_repairs_total": 0,
	})
	w.positive("segments_total")

	if problems, err := testutil.GatherAndLint(w.gateway.opts.Metrics); err != nil || len(problems) > 0 {
		t.Errorf("Prometheus's linter: %v %v", problems, err)
	}
	w.nats.Stop(0)
	w.reach(map[string]float64{"nats_connected": 0})
}

func TestMetricsAndHealthFollowAProducer(t *testing.T) {
	w := newWorld(t, setup{producer: producer.Options{MaxRuns: 1, DrainTimeout: patience}, tasks: map[string]producer.Task{
		"t": func(ctx context.Context, run *producer.Run) error {
			if err := run.Checkpoint(1); err != nil {
				return err
			}
			select {
			case <-run.Draining():
			case <-ctx.Done():
			}
			return run.Checkpoint(2)
		},
	}})
	w.start(object{"task": "t"})
	w.start(object{"task": "t"})
	w.reach(map[string]float64{"producer_runs": 1, "producer_capacity": 1, "checkpoints_total": 1, "queue_depth": 1, "handovers_total": 0})
	health := parse[struct {
		Producers []struct {
			Name      string
			Exhausted bool
		}
		Queues []struct{ Waiting, Running int }
	}](t, w.do(get, "/v1/health", nil))
	same(t, "health", health, "{Producers:[{Name:p1 Exhausted:true}] Queues:[{Waiting:1 Running:1}]}")

	w.stopProducer()
	w.reach(map[string]float64{"producer_runs": 0, "handovers_total": 1, "takeovers_total": 0})
}

func TestLostLiveMessageIsRepairedAndCounted(t *testing.T) {
	w := newWorld(t, setup{})
	links := rig.New(rig.Binaries{}, t.TempDir())
	t.Cleanup(func() { _ = links.Close() })
	link, err := links.Link(w.nats.Addr(0))
	if err != nil {
		t.Fatal(err)
	}
	link.DropMessages(func(subject string, message []byte) bool {
		return strings.HasPrefix(subject, "rejoin.live.") && bytes.Contains(message, []byte("lost"))
	})
	w.setup.store.Connection.URL = "nats://" + link.Addr
	lossy := w.newNode(t)

	run := w.start(nil)
	events := lossy.open(run.EventsURL)
	events.expect(live)
	w.push(run, `"lost"`)
	w.push(run, "2")
	events.expect(`"lost"`, "2")
	lossy.reach(map[string]float64{"gap_repairs_total": 1})
}

func TestMetricsCanBeKeptOffThePublicPort(t *testing.T) {
	w := newWorld(t, setup{})
	opts := w.gateway.opts
	opts.Metrics, opts.ServeMetrics = nil, false
	g, err := New(t.Context(), w.node.store, opts)
	if err != nil {
		t.Fatal(err)
	}
	w.URL = serve(t, g).URL
	refused(t, w.do(get, "/metrics", nil), 404, "no_route", "")
}
