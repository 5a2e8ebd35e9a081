package gateway

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

// patience is how long a test waits for something that should happen at once.
const patience = 30 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type object = rig.Object

// setup is what a test changes from the defaults.
type setup struct {
	Options
	store    streams.Options
	producer producer.Options
	// backend, if set, is served below /base as the backend "ai".
	backend http.HandlerFunc
	proxy   producer.Backend
	tasks   map[string]producer.Task
}

// world is a NATS server, a gateway and, if there is work for one, a producer.
// It is also a caller of that gateway. Everything stops when the test ends.
type world struct {
	*node
	setup
	nats         *natstest.Servers
	logs         logBuffer
	backendURL   string
	stopProducer func()
}

// node is one gateway with its own connection to NATS.
type node struct {
	caller
	gateway *Gateway
	store   *streams.Store
	server  *httptest.Server
}

// newWorld also makes the test parallel.
func newWorld(t *testing.T, s setup) *world {
	t.Parallel()
	return newSerialWorld(t, s)
}

func newSerialWorld(t *testing.T, s setup) *world {
	t.Helper()
	w := &world{setup: s, nats: natstest.Single(t)}
	if s.backend != nil {
		w.backendURL = serve(t, s.backend).URL + "/base"
		w.Backends = append(w.Backends, Backend{Name: "ai", URL: w.backendURL})
	}
	w.node = w.newNode(t)
	if s.backend != nil || s.tasks != nil {
		w.stopProducer = w.produce(w.node.store, w.gateway.opts.Metrics)
	}
	return w
}

func (w *world) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(&w.logs, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

func (w *world) secrets() []string {
	if w.setup.store.Secrets == nil {
		return []string{"the-sealing-secret"}
	}
	return w.setup.store.Secrets
}

func (w *world) openStore(t *testing.T, metrics prometheus.Registerer) *streams.Store {
	t.Helper()
	opts := w.setup.store
	opts.Connection.URL = cmp.Or(opts.Connection.URL, w.nats.URL())
	opts.Secrets, opts.Manage, opts.Shards, opts.Logger, opts.Metrics = w.secrets(), true, 1, w.logger(), metrics
	store, err := streams.Open(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(store.Close)
	return store
}

// newNode adds a gateway, with the world's setup as it stands now.
func (w *world) newNode(t *testing.T) *node {
	t.Helper()
	opts := w.Options
	opts.Auth.Secrets, opts.Logger, opts.Metrics, opts.ServeMetrics = w.secrets(), w.logger(), prometheus.NewRegistry(), true
	n := &node{store: w.openStore(t, opts.Metrics)}
	var err error
	if n.gateway, err = New(t.Context(), n.store, opts); err != nil {
		t.Fatal(err)
	}
	n.server = serve(t, n.gateway)
	n.caller = caller{t: t, Client: rig.Client{URL: n.server.URL, HTTP: &http.Client{
		Transport: conforming{t, n.server.Client().Transport}, Timeout: 2 * patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}}
	return n
}

func serve(t *testing.T, handler http.Handler) *httptest.Server {
	server := httptest.NewServer(handler)
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server
}

// produce runs a producer until stop, which drains it.
func (w *world) produce(store *streams.Store, metrics prometheus.Registerer) (stop func()) {
	opts := w.producer
	opts.Name, opts.Logger, opts.Metrics = "p1", w.logger(), metrics
	opts.DrainTimeout = cmp.Or(opts.DrainTimeout, time.Millisecond)
	p := producer.New(store, opts)
	var err error
	if w.backendURL != "" {
		b := w.proxy
		b.Name, b.URL = "ai", w.backendURL
		err = p.Proxy(b)
	}
	for name, task := range w.tasks {
		err = errors.Join(err, p.Handle(name, task))
	}
	if err != nil {
		w.t.Fatal(err)
	}
	return background(w.t, p.Run)
}

// background calls run until stop or the end of the test.
func background(t *testing.T, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(ctx); err != nil {
			t.Error(err)
		}
	})
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	return stop
}

// jetStream goes behind the store's back.
func (w *world) jetStream() jetstream.JetStream {
	nc, err := nats.Connect(w.nats.URL())
	if err != nil {
		w.t.Fatal(err)
	}
	w.t.Cleanup(nc.Close)
	js, err := jetstream.New(nc)
	if err != nil {
		w.t.Fatal(err)
	}
	return js
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// say writes SSE frames from a scripted backend, at once.
func say(w http.ResponseWriter, frames ...string) {
	w.Header().Set("Content-Type", "text/event-stream")
	for _, frame := range frames {
		_, _ = io.WriteString(w, frame+"\n\n")
	}
	_ = http.NewResponseController(w).Flush()
}

// hang keeps a scripted backend's response open until rejoin closes it.
func hang(r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body) // net/http notices a close only after the body
	<-r.Context().Done()
}

// received is a request that reached a scripted backend.
type received struct {
	uri    string
	header http.Header
	body   string
}

// recorder is a backend that answers "hello" and keeps what it was asked.
type recorder chan received

func newRecorder() recorder { return make(recorder, 100) }

func (rec recorder) note(r *http.Request) received {
	body, _ := io.ReadAll(r.Body)
	got := received{r.RequestURI, r.Header, string(body)}
	rec <- got
	return got
}

func (rec recorder) serve(w http.ResponseWriter, r *http.Request) {
	rec.note(r)
	say(w, "data: hello")
}

func receive[T any](t *testing.T, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatalf("no %T came", value)
	}
	return value
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// same compares by printed form, which serves for numbers of any type and for slices.
func same(t *testing.T, what string, got, want any) {
	t.Helper()
	if g, w := fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want); g != w {
		t.Errorf("%s:\n got %.600q\nwant %.600q", what, g, w)
	}
}
