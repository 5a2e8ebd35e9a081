package gateway

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

// noise does not compress.
func noise(size int) string {
	var text strings.Builder
	for text.Len() < size {
		text.WriteString(rand.Text())
	}
	return text.String()[:size]
}

// others are a second user of the greedy one's tenant, and another tenant.
func (n *node) others() []caller {
	return []caller{n.as(userJWT(n.t, "acme", "bob")), n.as(betaKey)}
}

func (n *node) greedy() caller { return n.as(userJWT(n.t, "acme", "ann")) }

// othersChat needs the backend misbehaving.
func (n *node) othersChat() {
	n.t.Helper()
	for _, c := range n.others() {
		if reply := c.want(200, post, "/proxy/ai/completed", padded(`"`, `"`, 70*kib)); !strings.Contains(string(reply.Body), "the answer") {
			n.t.Errorf("got %v", reply)
		}
	}
}

func (w *world) memoryReturns() {
	w.t.Helper()
	eventually(w.t, "no memory is held", func() bool { return w.node.store.Memory().Used() == 0 })
}

func TestAUserWhoFillsTheStoreIsRefusedAloneOnEveryGateway(t *testing.T) {
	for name, fill := range map[string]func(caller, started) *rig.Reply{
		"requests": func(c caller, _ started) *rig.Reply {
			return c.do(post, "/v1/runs", object{"task": "unserved", "input": noise(200 * kib)})
		},
		"events": func(c caller, run started) *rig.Reply { return c.do(post, run.EventsURL, `"`+noise(100*kib)+`"`) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, setup{Options: withAuth(), store: streams.Options{MaxStore: 8 * mib}, backend: misbehaving})
			live := map[caller]started{}
			for _, c := range w.others() {
				live[c] = c.start(nil)
			}
			run := w.greedy().start(nil)
			reply := fill(w.greedy(), run)
			for reply.Status < 300 {
				reply = fill(w.greedy(), run)
			}
			refused(t, reply, 507, "store_full", "this user holds")
			same(t, "the refusal tells the store's size", strings.Contains(string(reply.Body), "MiB"), false)

			eventually(t, "a gateway that starts now knows", func() bool { return w.newNode(t).metricOr("tenant_store_bytes") > 6*mib })
			for _, n := range []*node{w.node, w.newNode(t)} {
				eventually(t, "the user is refused", func() bool { return n.greedy().do(post, "/v1/runs", nil).Status == 507 })
				n.othersChat()
			}
			for c, run := range live {
				c.push(run, "1")
				same(t, "a live run of another", c.end(run).Status, "completed")
			}
			w.as(acmeKey).want(200, del, "/v1/runs?user=ann", nil)
			eventually(t, "the user may start again", func() bool { return w.greedy().do(post, "/v1/runs", nil).Status == 201 })
			eventually(t, "its bytes are no longer counted", func() bool { return w.metricOr("tenant_store_bytes") < 50*kib })
		})
	}
}

// metricOr is 0 for a metric that has no series.
func (n *node) metricOr(name string) float64 {
	c := n.as(acmeKey)
	value, _ := c.Metric(n.t.Context(), "rejoin_"+name)
	return value
}

func TestATenantsCapHoldsAndStopsItsHeaviestUserFirst(t *testing.T) {
	opts := withAuth()
	opts.TenantMaxStore = map[string]int64{"*": 4 * mib, "beta": 1 << 30}
	w := newWorld(t, setup{Options: opts})
	fill := func(c caller) (stored int, reply *rig.Reply) {
		for run := c.start(nil); stored < 5*mib; stored += 50 * kib {
			if reply = c.do(post, run.EventsURL, padded(`"`, `"`, 50*kib)); reply.Status != 200 {
				break
			}
		}
		return stored, reply
	}
	hers, reply := fill(w.greedy())
	refused(t, reply, 507, "store_full", "--tenant-max-store")
	refused(t, w.greedy().do(post, "/v1/runs", nil), 507, "store_full", "this user holds")
	his, _ := fill(w.others()[0])
	if theirs, _ := fill(w.others()[1]); hers < 3*mib || his == 0 || hers+his > 4*mib || theirs < 5*mib {
		t.Errorf("stored: %d by the first user, %d by the second, %d by another tenant", hers, his, theirs)
	}
}

func TestAUserWhoTakesEveryReaderIsRefusedAlone(t *testing.T) {
	opts := withAuth()
	opts.MaxReaders = 16
	w := newWorld(t, setup{Options: opts, backend: misbehaving})
	run := w.greedy().start(nil)
	for range 14 {
		w.greedy().open(run.EventsURL)
	}
	refused(t, w.greedy().do(get, run.EventsURL, nil), 503, "too_many_readers", "this user holds")
	refused(t, w.do(get, run.EventsURL+"?token="+run.ReadToken, nil), 503, "too_many_readers", "this user holds")
	same(t, "the heaviest tenant's streams", w.metricOr(`tenant_streams{tenant="acme"}`), 14)
	w.othersChat()
}

// send writes a request as far as it is given, and leaves it open.
func (c caller) send(path, headers, body string) net.Conn {
	conn, err := net.Dial("tcp", strings.TrimPrefix(c.URL, "http://"))
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { _ = conn.Close() })
	_, _ = fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer %s\r\n%s\r\n\r\n%s", path, c.Key, headers, body) // it may be refused meanwhile
	return conn
}

func TestUnfinishedBodiesAndLinesAreHeldToTheMemoryBudget(t *testing.T) {
	for code, open := range map[string]func(caller) net.Conn{
		"too_many_bodies": func(c caller) net.Conn { return c.send("/proxy/ai/x", "Content-Length: 500000", "half") },
		"memory_full": func(c caller) net.Conn {
			return c.send(c.start(nil).EventsURL, "Content-Type: "+ndjson+"\r\nContent-Length: 9000000", strings.Repeat("1", 500*kib))
		},
	} {
		t.Run(code, func(t *testing.T) {
			w := newWorld(t, setup{Options: withAuth(), store: streams.Options{Memory: 8 * mib}, backend: misbehaving})
			replies := make(chan string, 8)
			var conns []net.Conn
			for range cap(replies) {
				conn := open(w.greedy())
				conns = append(conns, conn)
				go func() {
					text, _ := io.ReadAll(conn)
					replies <- string(text)
				}()
			}
			if reply := receive(t, replies); !strings.Contains(reply, code) || !strings.Contains(reply, "this user holds") {
				t.Errorf("got %q", reply)
			}
			w.othersChat()
			refused(t, w.as(betaKey).do(post, "/proxy/ai/x", strings.Repeat("x", 3*mib)), 413, "body_too_large", "memory")
			for _, conn := range conns {
				_ = conn.Close()
			}
			w.memoryReturns()
		})
	}
}

func TestLargeEventsAndRequestsThatDoNotFitTogetherAreAllServedInTurn(t *testing.T) {
	large, answer := strings.Repeat("x", 400*kib), make(chan struct{})
	w := newWorld(t, setup{Options: withAuth(), store: streams.Options{Memory: 6 * mib}, backend: func(w http.ResponseWriter, r *http.Request) {
		if _, _ = io.Copy(io.Discard, r.Body); r.URL.Path != "/base/large" {
			misbehaving(w, r)
			return
		}
		say(w, "data: 1")
		<-answer
		say(w, "data: "+large, "data: 2", "data: "+large)
	}})
	ann := w.greedy()
	ann.want(200, post, "/api/chat", object{"id": "t", "state": large, "backendUrl": w.backendURL + "/completed"})
	readers := map[started]feed{}
	for range 6 {
		run := ann.start(object{"backend": "ai", "path": "/large"})
		readers[run] = ann.open(run.StreamURL)
		readers[run].expect("1")
	}
	close(answer)
	// While she is at her limit, her next call is refused.
	insist := func(method, path string, body any) string {
		for {
			if reply, err := ann.Do(t.Context(), method, path, body); err != nil || reply.Status != 503 {
				return fmt.Sprint(err, string(cmp.Or(reply, new(rig.Reply)).Body))
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
	var all sync.WaitGroup
	for run, reader := range readers {
		all.Go(func() {
			for _, want := range []string{large, "2", large} {
				if got, err := reader.Next(); got.Data != want {
					t.Errorf("a live reader got %.20q (%v)", got.Data, err)
				}
			}
			same(t, "large events from the log", strings.Count(insist(get, run.StreamURL, nil), "x\n"), 2)
			same(t, "the initial state is whole", len(insist(post, "/api/initial-state", object{"threadId": "t"})) > len(large), true)
		})
	}
	w.othersChat()
	all.Wait()
	w.memoryReturns()
}

func TestAnEventOfNothingButLinesIsHeldToItsFramedSize(t *testing.T) {
	w := newWorld(t, setup{store: streams.Options{Limits: streams.Limits{MaxEventSize: mib}}})
	refused(t, w.do(post, w.start(nil).EventsURL, "["+strings.Repeat("\n", 200*kib)+"]"), 413, "event_too_large", "lines")
}

func TestARunGetsItsTurnBehindAnotherUsersBacklog(t *testing.T) {
	for _, room := range []int{1, 8} { // the first is too small for a reserve
		t.Run(fmt.Sprint(room), func(t *testing.T) {
			began, finish := make(chan string, 100), make(chan struct{})
			w := newWorld(t, setup{Options: withAuth(), producer: producer.Options{MaxRuns: room}, tasks: map[string]producer.Task{
				"t": func(ctx context.Context, run *producer.Run) error {
					if began <- run.ID(); run.User() == "ann" {
						select {
						case <-finish:
						case <-ctx.Done():
						}
					}
					return nil
				},
			}})
			for i := range 30 {
				w.greedy().start(object{"id": fmt.Sprint("ann-", i), "task": "t"})
			}
			hers := min(room, 6)
			for range hers {
				receive(t, began)
			}
			eventually(t, "the rest count as waiting", func() bool { return w.metricOr("queue_depth") == float64(30-hers) })
			same(t, "stranded", w.metricOr("queue_stranded"), 0)
			turns := 0
			for _, c := range w.others() {
				run := c.start(object{"task": "t"})
				for c.run(run.ID).Status != "completed" {
					if time.Sleep(300 * time.Millisecond); room == 1 && turns < 20 {
						finish <- struct{}{}
						turns++
					}
				}
			}
			if turns >= 20 {
				t.Errorf("the others waited for %d of her runs", turns)
			}
			close(finish)
			eventually(t, "all her runs are done", func() bool { return len(w.greedy().listed("status=completed")) == 30 })
			w.memoryReturns()
		})
	}
}

func TestOnlyAKnownQueueWithNoProducerIsStranded(t *testing.T) {
	w := newWorld(t, setup{tasks: map[string]producer.Task{"known": func(context.Context, *producer.Run) error { return nil }}})
	w.outcome(w.start(object{"task": "known"}))
	w.stopProducer()
	w.start(object{"task": "typo"})
	w.start(object{"task": "known"})
	for series, want := range map[string]int{`depth{queue="task-typo"}`: 1, `stranded{queue="task-typo"}`: 0, `stranded{queue="task-known"}`: 1} {
		same(t, series, w.metric("queue_"+series), want)
	}
}
