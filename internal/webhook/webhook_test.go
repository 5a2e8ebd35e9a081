package webhook

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
	standard "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"go.uber.org/goleak"

	"github.com/rejoin-stream/rejoin/internal/natstest"
	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

const secret = "whsec_cmVqb2luIHdlYmhvb2sgdGVzdCBzZWNyZXQgMDAwMQ=="

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// post is one request whose signature the Standard Webhooks library accepted. It waits for its answer.
type post struct {
	id, path string
	body     []byte
	at       time.Time
	answer   chan<- http.HandlerFunc
}

type fixture struct {
	*testing.T
	store    *streams.Store
	receiver *httptest.Server
	posts    chan post
}

func setUp(t *testing.T) *fixture {
	t.Parallel()
	store, err := streams.Open(t.Context(), streams.Options{
		Connection: streams.Connection{URL: natstest.Single(t).URL()}, Secrets: []string{"s"}, Shards: 1, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(store.Close)
	verifier, err := standard.NewWebhook(secret)
	if err != nil {
		t.Fatal(err)
	}
	f := &fixture{T: t, store: store, posts: make(chan post, 16)}
	f.receiver = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if err := verifier.Verify(body, r.Header); err != nil {
			t.Errorf("%s %s: %v", r.Method, r.URL, err)
		}
		answer := make(chan http.HandlerFunc, 1)
		f.posts <- post{r.Header.Get("Webhook-Id"), r.URL.Path, body, time.Now(), answer}
		select {
		case respond := <-answer:
			respond(w, r)
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(f.receiver.Close)
	return f
}

func (f *fixture) sender(log io.Writer) *Sender {
	s, err := New(f.Context(), f.store, Options{URL: f.receiver.URL + "/hook?key=hunter2", Secret: secret, Logger: slog.New(slog.NewTextHandler(log, nil))})
	if err != nil {
		f.Fatal(err)
	}
	return s
}

func (f *fixture) run(s *Sender) (stop func()) {
	ctx, cancel := context.WithCancel(f.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := s.Run(ctx); err != nil {
			f.Error(err)
		}
	}()
	stop = func() { cancel(); <-done }
	f.Cleanup(stop)
	return stop
}

func (f *fixture) endRun(id string) {
	run, _, err := f.store.Start(f.Context(), streams.Scope{Tenant: "acme"}, streams.Start{ID: id, Metadata: json.RawMessage(`{"chat":7}`)})
	if err == nil {
		_, err = f.store.Stop(f.Context(), run, streams.End{Status: streams.Completed})
	}
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) next() post {
	select {
	case p := <-f.posts:
		return p
	case <-time.After(45 * time.Second):
		f.Fatal("no post came")
		return post{}
	}
}

func accept(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) }

func TestEndBeforeRunIsPostedWithTheRunAndItsURLs(t *testing.T) {
	f := setUp(t)
	s := f.sender(io.Discard)
	f.endRun("a/b é")
	f.run(s)
	p := f.next()
	p.answer <- accept

	var got message
	if err := json.Unmarshal(p.body, &got); err != nil {
		t.Fatal(err)
	}
	run, err := f.store.Get(t.Context(), streams.Scope{Tenant: "acme"}, "a/b é")
	if err != nil {
		t.Fatal(err)
	}
	if got.Type != "run.completed" || got.Data.Tenant != "acme" || run.EndedAt.Sub(got.Timestamp).Abs() > time.Second ||
		got.Data.EventsURL != "/v1/runs/a%2Fb%20%C3%A9/events" || got.Data.StreamURL != "/v1/runs/a%2Fb%20%C3%A9/stream" ||
		!strings.Contains(string(got.Data.Run), `"metadata":{"chat":7}`) {
		t.Fatalf("got %s", p.body)
	}
}

func TestFailedPostComesAgainUnchangedAfterAPause(t *testing.T) {
	for name, c := range map[string]struct {
		fail  http.HandlerFunc
		least time.Duration
	}{
		"an error status": {http.NotFound, 750 * time.Millisecond},
		"a redirect":      {http.RedirectHandler("/elsewhere", http.StatusTemporaryRedirect).ServeHTTP, 750 * time.Millisecond},
		"a hang-up":       {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, 750 * time.Millisecond},
		"Retry-After": {func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", "2")
			w.WriteHeader(http.StatusTooManyRequests)
		}, 2 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			f := setUp(t)
			log, err := os.Create(filepath.Join(t.TempDir(), "log"))
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { _ = log.Close() })
			s := f.sender(log)
			f.run(s)
			f.endRun("r1")
			first := f.next()
			first.answer <- c.fail
			second := f.next()
			second.answer <- accept

			if second.path != "/hook" || second.id != first.id || string(second.body) != string(first.body) {
				t.Errorf("first %s %s, then %s %s at %s", first.id, first.body, second.id, second.body, second.path)
			}
			if gap := second.at.Sub(first.at); gap < c.least {
				t.Errorf("came again after %v, want at least %v", gap, c.least)
			}
			if n := testutil.ToFloat64(s.failed); n != 1 {
				t.Errorf("%v failures counted", n)
			}
			if text, _ := os.ReadFile(log.Name()); !strings.Contains(string(text), "run=r1") || strings.Contains(string(text), "hunter2") {
				t.Errorf("the log should name the run and not the URL: %s", text)
			}
		})
	}
}

func TestAnotherSenderFinishesWhatAStoppedOneBegan(t *testing.T) {
	f := setUp(t)
	stop := f.run(f.sender(io.Discard))
	f.endRun("r1")
	unanswered := f.next()
	stop()
	f.run(f.sender(io.Discard))
	again := f.next()
	again.answer <- accept
	if again.id != unanswered.id {
		t.Fatalf("got %s, want %s", again.id, unanswered.id)
	}
}

func TestHangingPostHoldsUpNoOther(t *testing.T) {
	f := setUp(t)
	f.run(f.sender(io.Discard))
	f.endRun("hangs")
	hanging := f.next()
	f.endRun("other")
	if other := f.next(); other.id == hanging.id || other.at.Sub(hanging.at) >= timeout {
		t.Fatalf("%s came %v after %s", other.id, other.at.Sub(hanging.at), hanging.id)
	}
}

func TestPauseDoublesUpToItsCap(t *testing.T) {
	for delivery, most := range map[int]time.Duration{0: time.Second, 1: time.Second, 2: 2 * time.Second, 7: 64 * time.Second, 11: maxPause, 1 << 30: maxPause} {
		if got := pause(delivery, 0); got > most || got < most*3/4 {
			t.Errorf("delivery %d: %v, want about %v", delivery, got, most)
		}
	}
	tomorrow := time.Now().UTC().Add(24 * time.Hour).Format(http.TimeFormat)
	for value, capped := range map[string]bool{"4294967295": true, tomorrow: true, "-5": false, "soon": false} {
		if got := pause(1, parseRetryAfter(value)); got <= 0 || (got == maxPause) != capped {
			t.Errorf("Retry-After %q: %v", value, got)
		}
	}
}

func TestBadOptionsAreNamed(t *testing.T) {
	for opts, want := range map[Options]string{
		{URL: "app.example/hook", Secret: secret}:             "--webhook must",
		{URL: "ftp://127.0.0.1/", Secret: secret}:             "--webhook must",
		{URL: "http://127.0.0.1/"}:                            "--webhook-secret",
		{URL: "http://127.0.0.1/", Secret: "whsec_c2hvcnQ="}:  "--webhook-secret",
		{URL: "http://127.0.0.1/", Secret: "not base64 text"}: "--webhook-secret",
	} {
		if _, err := New(t.Context(), nil, opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v", opts, err)
		}
	}
}

func TestAPostHasTheMessageUnlessThatIsLargeOrGone(t *testing.T) {
	f := setUp(t)
	s, scope := f.sender(io.Discard), streams.Scope{Tenant: "acme"}
	write := func(id, text string) {
		stream, err := producer.Start(t.Context(), f.store, producer.StartOptions{Tenant: "acme", ID: id})
		if err == nil {
			err = stream.End(stream.Emit("", []byte(text)))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	write("small", "Hello")
	write("large", strings.Repeat("x", maxAnswer))
	write("huge", strings.Repeat("x", answerMemory))
	write("reused", "first")
	if err := f.store.Delete(t.Context(), scope, "reused"); err != nil {
		t.Fatal(err)
	}
	write("reused", "second")
	f.run(s)
	var got []string
	for range 5 {
		p := f.next()
		p.answer <- accept
		var post struct {
			Data struct {
				URL     string `json:"message_url"`
				Message *struct{ Status, Text string }
			}
		}
		if err := json.Unmarshal(p.body, &post); err != nil {
			t.Fatal(err)
		}
		got = append(got, fmt.Sprint(post.Data.URL, " ", post.Data.Message))
	}
	slices.Sort(got)
	if want := []string{"/v1/runs/huge/message <nil>", "/v1/runs/large/message <nil>", "/v1/runs/reused/message &{completed second}", "/v1/runs/reused/message <nil>", "/v1/runs/small/message &{completed Hello}"}; !slices.Equal(got, want) {
		t.Fatalf("got %.500q", got)
	}
}
