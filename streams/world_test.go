package streams_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/streams"
)

func TestMain(m *testing.M) {
	// Only ours: the servers in this process let some of theirs wind down late.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/nats-io/nats-server/v2/server.(*Server).startGoRoutine.func1"))
}

// TestLog runs every behaviour on both topologies, since JetStream has separate code for each.
func TestLog(t *testing.T) {
	for name, start := range map[string]func(testing.TB) *natstest.Servers{"single": natstest.Single, "cluster": natstest.Cluster} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			servers := start(t)
			for _, b := range slices.Concat(writing, reading, starting, owning, outages) {
				t.Run(b.name, func(t *testing.T) { b.test(newWorld(t, servers)) })
			}
		})
	}
}

type behaviour struct {
	name string
	test func(*world)
}

// world is one test's view of the servers: a tenant of its own, and a store to begin with.
type world struct {
	*testing.T
	ctx     context.Context
	servers *natstest.Servers
	scope   streams.Scope
	store   *streams.Store
	metrics map[*streams.Store]*prometheus.Registry
}

func newWorld(t *testing.T, servers *natstest.Servers) *world {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	w := &world{T: t, ctx: ctx, servers: servers, scope: streams.Scope{Tenant: t.Name()}, metrics: map[*streams.Store]*prometheus.Registry{}}
	w.store = w.open(nil)
	return w
}

func options(servers *natstest.Servers) streams.Options {
	return streams.Options{
		Connection: streams.Connection{URL: servers.URL()}, Secrets: []string{"a secret for tests"},
		Replicas: servers.Len(), Logger: slog.New(slog.DiscardHandler),
	}
}

func (w *world) open(change func(*streams.Options)) *streams.Store {
	w.Helper()
	opts, registry := options(w.servers), prometheus.NewRegistry()
	if opts.Metrics = registry; change != nil {
		change(&opts)
	}
	store, err := streams.Open(w.ctx, opts)
	w.ok(err)
	w.Cleanup(store.Close)
	w.metrics[store] = registry
	return store
}

// openLossy opens a store that never hears the messages that drop picks.
func (w *world) openLossy(drop rig.DropFunc) *streams.Store {
	r := rig.New(rig.Binaries{}, w.TempDir())
	w.Cleanup(func() { w.ok(r.Close()) })
	link, err := r.Link(w.servers.Addr(0))
	w.ok(err)
	link.DropMessages(drop)
	return w.open(func(o *streams.Options) { o.Connection.URL = "nats://" + link.Addr })
}

func (w *world) jetStream() jetstream.JetStream {
	nc, err := streams.Connection{URL: w.servers.URL()}.Dial()
	w.ok(err)
	w.Cleanup(nc.Close)
	js, err := jetstream.New(nc)
	w.ok(err)
	return js
}

// stored counts the tenant's messages in the streams whose names begin with prefix.
func (w *world) stored(prefix string) (messages uint64) {
	js := w.jetStream()
	names := js.StreamNames(w.ctx)
	for name := range names.Name() {
		if !strings.HasPrefix(name, prefix) {
			continue
		}
		stream, err := js.Stream(w.ctx, name)
		w.ok(err)
		info, err := stream.Info(w.ctx, jetstream.WithSubjectFilter(">"))
		w.ok(err)
		for subject, count := range info.State.Subjects {
			if slices.Contains(strings.Split(subject, "."), strings.ReplaceAll(w.scope.Tenant, "/", "%2F")) {
				messages += count
			}
		}
	}
	w.ok(names.Err())
	return messages
}

func (w *world) counter(store *streams.Store, name string) float64 {
	families, err := w.metrics[store].Gather()
	w.ok(err)
	for _, f := range families {
		if f.GetName() == name {
			return f.Metric[0].GetCounter().GetValue() + f.Metric[0].GetGauge().GetValue()
		}
	}
	w.Fatalf("there is no metric %s", name)
	return 0
}

func (w *world) ok(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) eventually(what string, holds func() bool) {
	w.Helper()
	for !holds() {
		if time.Sleep(10 * time.Millisecond); w.ctx.Err() != nil {
			w.Fatalf("timed out waiting until %s", what)
		}
	}
}

func (w *world) start(st streams.Start) *streams.Run {
	w.Helper()
	run, _, err := w.store.Start(w.ctx, w.scope, st)
	w.ok(err)
	return run
}

func (w *world) get(id string) *streams.Run {
	w.Helper()
	run, err := w.store.Get(w.ctx, w.scope, id)
	w.ok(err)
	return run
}

func (w *world) push(store *streams.Store, id string, index int64) *streams.Writer {
	w.Helper()
	writer, _, err := store.Push(w.ctx, w.scope, id, index)
	w.ok(err)
	w.Cleanup(writer.Close)
	return writer
}

// begin starts a pushed run and opens it on store.
func (w *world) begin(store *streams.Store, id string) *streams.Writer {
	w.Helper()
	w.start(streams.Start{ID: id})
	return w.push(store, id, streams.AnyIndex)
}

// write stores the events together.
func (w *world) write(writer *streams.Writer, events ...string) {
	w.Helper()
	for _, data := range events {
		w.ok(writer.Append(streams.Event{Data: []byte(data)}, ""))
	}
	w.ok(writer.Flush())
}

// writeEach stores each event as a record of its own.
func (w *world) writeEach(writer *streams.Writer, events ...string) {
	w.Helper()
	for _, data := range events {
		w.write(writer, data)
	}
}

func (w *world) complete(writer *streams.Writer) {
	w.Helper()
	_, err := writer.End(streams.End{Status: streams.Completed})
	w.ok(err)
}

func (w *world) reader(store *streams.Store, id string, after streams.Cursor) *streams.Reader {
	w.Helper()
	r, err := store.Read(w.ctx, w.scope, id, after)
	w.ok(err)
	w.Cleanup(r.Close)
	return r
}

// seen is what a reader got: events as their data, and the rest as <rewind> and <status>.
type seen struct {
	items []string
	ids   []streams.Cursor
}

func (s *seen) add(rec *streams.Record) {
	for id, event := range rec.Events() {
		s.items, s.ids = append(s.items, string(event.Data)), append(s.ids, id)
	}
	if rec.Rewind != nil {
		s.items, s.ids = append(s.items, "<rewind>"), append(s.ids, rec.ID())
	}
	if rec.End != nil {
		s.items, s.ids = append(s.items, fmt.Sprintf("<%s>", rec.End.Status)), append(s.ids, rec.ID())
	}
}

// follow reads to the end. It calls live, if set, when the history is done.
func (w *world) follow(r *streams.Reader, live func()) (s seen) {
	w.Helper()
	for batch, err := range r.Follow(w.ctx, time.Second) {
		w.ok(err)
		for _, rec := range batch.Records {
			s.add(rec)
		}
		if batch.Live && live != nil {
			live()
		}
	}
	r.Close()
	return s
}

func (w *world) replay(id string) seen {
	w.Helper()
	return w.follow(w.reader(w.store, id, streams.Cursor{}), nil)
}

func (w *world) same(got []string, want ...string) {
	w.Helper()
	if !slices.Equal(got, want) {
		w.Fatalf("got %d items %.300s\nwant %d items %.300s", len(got), fmt.Sprint(got), len(want), fmt.Sprint(want))
	}
}

const completed = "<completed>"

func numbers(from, to int) (all []string) {
	for i := from; i <= to; i++ {
		all = append(all, fmt.Sprint(i))
	}
	return all
}
