//go:build sharing

package e2e

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const mib = 1 << 20

// greed is one user's part of a test, with two others who chat meanwhile.
type greed struct {
	*site
	gateway, ann, operator *rig.Server
	chats                  [2]atomic.Int64
	hanging                atomic.Int64 // calls that the backend holds

	mu      sync.Mutex
	replies map[string]int // to the greedy user, by status and code
	conns   []net.Conn
}

// Each try is ten times the size at which it would stop everyone, were nothing shared out.
func TestAGreedyUserStopsNobodyElseAndNoProcessPassesItsMemory(t *testing.T) {
	for _, c := range []struct {
		name string
		try  func(*greed)
		// refusal is the code that the user must get, or empty for one who only waits.
		refusal string
	}{
		{"requests of the largest size", func(g *greed) {
			body, tries := randomBytes(32*mib), 320
			if g.nats == nil { // serve takes smaller bodies, and one at a time
				body, tries = body[:24*mib], 80
			}
			g.times(tries, 4, func(int) { g.request("POST /proxy/ai/refuse", "", bytes.NewReader(body), len(body), true) })
		}, "store_full"},
		{"large runs", func(g *greed) {
			lines := bytes.Repeat(append(bytes.Repeat([]byte("1"), 60<<10), '\n'), 1000)
			for i := range 70 {
				g.post(g.ann, "/v1/runs", rig.Object{"id": strconv.Itoa(i)})
			}
			g.times(70, 70, func(i int) {
				g.request(fmt.Sprintf("POST /v1/runs/%d/events", i), ndjson, bytes.NewReader(lines), len(lines), true)
			})
		}, "store_full"},
		{"bodies half sent", func(g *greed) {
			half := make([]byte, 4*mib)
			g.times(40, 40, func(int) { g.request("POST /proxy/ai/chat", "", bytes.NewReader(half), 2*len(half), false) })
		}, "too_many_bodies"},
		{"more runs than there is room for", func(g *greed) {
			g.times(640, 8, func(int) { g.request("POST /v1/runs", "", strings.NewReader(hang), len(hang), true) })
			g.until(func() bool { return g.hanging.Load() >= 48 })
		}, ""},
		{"the initial state of a large chat", func(g *greed) {
			g.check(g.ann.Post(g.ctx, "/api/chat", rig.Object{"id": "t", "backendUrl": g.backendURL + "/chat", "state": strings.Repeat("x", 20*mib)}, nil))
			g.times(360, 360, func(int) { g.request("POST /api/initial-state", "", strings.NewReader(`{"threadId":"t"}`), 16, true) })
		}, "memory_full"},
		{"uploads with an unfinished line", func(g *greed) {
			line := bytes.Repeat([]byte("1"), 7*mib)
			g.post(g.ann, "/v1/runs", rig.Object{"id": "r"})
			g.times(600, 600, func(int) { g.request("POST /v1/runs/r/events", ndjson, bytes.NewReader(line), 2*len(line), false) })
		}, "memory_full"},
		{"a backlog of large requests", func(g *greed) {
			body := make([]byte, 10*mib)
			g.times(400, 2, func(i int) {
				if g.refused() { // in one process the backlog fills the user's memory, and each of the rest would wait and be refused
					return
				}
				id := strconv.Itoa(i)
				conn := g.request("POST /proxy/ai/hang", "Rejoin-Run-Id: "+id, bytes.NewReader(body), len(body), false)
				g.until(func() bool { _, err := g.ann.Run(g.ctx, id); return err == nil || g.refused() })
				_ = conn.Close()
			})
		}, ""},
		{"large events from the backend", func(g *greed) {
			const large = `{"backend":"ai","path":"/large"}`
			g.times(20, 20, func(int) {
				g.request("POST /v1/runs", "Accept: text/event-stream", strings.NewReader(large), len(large), true)
			})
		}, ""},
		{"the message of a large answer", func(g *greed) {
			g.post(g.ann, "/v1/runs", rig.Object{"id": "r"})
			g.check(g.ann.Post(g.ctx, "/v1/runs/r/events", strings.NewReader(strings.Repeat(strings.Repeat("x", 1<<10)+"\n", 10<<10)), nil, "Content-Type", "application/x-ndjson"))
			g.times(60, 60, func(int) { g.request("GET /v1/runs/r/message", "", http.NoBody, 0, true) })
		}, ""},
		{"readers who stop reading", func(g *greed) {
			// Each has a run of its own, or a cursor of its own, or they would share what they hold.
			events := append(bytes.Repeat([]byte(strings.Repeat("1", 30<<10)+"\n"), 300), `"`+strings.Repeat("x", 8*mib)+"\"\n"...)
			for i := range 10 {
				g.post(g.ann, "/v1/runs", rig.Object{"id": strconv.Itoa(i)})
				g.check(g.ann.Post(g.ctx, fmt.Sprintf("/v1/runs/%d/events", i), bytes.NewReader(events[i%2*300*(30<<10+1):]), nil, "Content-Type", "application/x-ndjson"))
			}
			for i := range 5000 {
				conn := g.dial()
				_ = conn.(*net.TCPConn).SetReadBuffer(4096)
				_, _ = fmt.Fprintf(conn, "GET /v1/runs/%d/events HTTP/1.1\r\nHost: rejoin\r\nAuthorization: Bearer %s\r\n\r\n", i%10, g.ann.Key)
			}
			g.until(func() bool { return g.refusals("too_many_readers")+g.refusals("memory_full") > 0 })
		}, ""},
	} {
		test := func(t *testing.T, nodes int) {
			g, limits := newGreed(t, nodes)
			stop := g.othersChat()
			c.try(g)
			if c.refusal != "" {
				g.until(func() bool { return g.refusals(c.refusal) > 0 })
			}
			for i := range g.chats { // with the greedy user still at it
				before := g.chats[i].Load()
				g.until(func() bool { return g.chats[i].Load() > before+5 })
			}
			stop()
			g.mu.Lock()
			defer g.mu.Unlock()
			t.Logf("the greedy user got %v, while the others had %d and %d chats", g.replies, g.chats[0].Load(), g.chats[1].Load())
			for server, limit := range limits {
				status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", server.PID()))
				g.check(err)
				peak, _ := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
				if t.Logf("%s: at most %d MiB, of %d", server.Name, peak>>10, limit); peak>>10 > limit+limit/4 {
					t.Errorf("%s passed its limit by over a quarter", server.Name)
				}
			}
		}
		t.Run(c.name+"/apart", func(t *testing.T) { test(t, 1) })
		t.Run(c.name+"/serve", func(t *testing.T) { test(t, 0) })
	}
}

const ndjson, hang = "Content-Type: application/x-ndjson", `{"backend":"ai","path":"/hang"}`

func randomBytes(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data)
	return data
}

// With no NATS nodes, all is one process.
func newGreed(t *testing.T, nodes int) (*greed, map[*rig.Server]int) {
	g := &greed{site: newSite(t, nodes, "--jwt-secret", jwtSecret, "--operator-key", operatorKey, "--max-store", "512MiB", "--max-runs", "64", "--max-readers", "2000"), replies: map[string]int{}}
	backend := httptest.NewServer(http.HandlerFunc(g.serve))
	t.Cleanup(backend.Close)
	g.backendURL = backend.URL
	g.setRecovery("checkpoint")
	var limits map[*rig.Server]int
	if nodes == 0 {
		g.gateway = g.prepare("serve")
		limits = map[*rig.Server]int{g.gateway: 256}
	} else {
		g.gateway = g.prepare("gateway")
		limits = map[*rig.Server]int{g.gateway: 256, g.prepare("producer"): 200}
	}
	for server, limit := range limits {
		server.Env = []string{fmt.Sprintf("GOMEMLIMIT=%dMiB", limit)}
		g.check(server.Start(g.ctx))
	}
	g.ann, g.operator = as(g.gateway, userJWT("acme", "ann")), as(g.gateway, operatorKey)
	t.Cleanup(func() {
		for _, conn := range g.conns {
			_ = conn.Close()
		}
	})
	return g, limits
}

func (g *greed) serve(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/hang" {
		g.hanging.Add(1)
		<-g.ctx.Done()
		return
	}
	_, _ = io.Copy(io.Discard, r.Body)
	switch w.Header().Set("Content-Type", "text/event-stream"); r.URL.Path {
	case "/refuse": // a failed run keeps its request
		w.WriteHeader(http.StatusBadRequest)
	case "/large":
		_, _ = io.WriteString(w, "data: "+strings.Repeat("x", 16*mib)+"\n\n")
	default:
		for i := range 20 {
			_, _ = fmt.Fprintf(w, "data: token %d\n\n", i)
			w.(http.Flusher).Flush()
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// othersChat has a second user of the tenant, and another tenant, send one 70 KB chat after another.
func (g *greed) othersChat() (stop func()) {
	ctx, cancel := context.WithCancel(g.ctx)
	var chatting sync.WaitGroup
	for i, c := range []*rig.Server{as(g.gateway, userJWT("acme", "bob")), as(g.gateway, userJWT("beta", "eve"))} {
		chatting.Go(func() {
			for history := fmt.Sprintf(`"%x"`, randomBytes(35_000)); ctx.Err() == nil; g.chats[i].Add(1) {
				reply, err := c.Do(g.ctx, http.MethodPost, "/proxy/ai/chat", history)
				if err != nil || reply.Status != http.StatusOK || bytes.Count(reply.Body, []byte("data: token")) != 20 || bytes.Contains(reply.Body, []byte("error")) {
					g.t.Errorf("chat %d of caller %d: %v (%v)", g.chats[i].Load(), i, reply, err)
					return
				}
			}
		})
	}
	stop = func() { cancel(); chatting.Wait() }
	g.t.Cleanup(stop)
	return stop
}

func (g *greed) times(count, atOnce int, do func(i int)) {
	var next atomic.Int64
	var all sync.WaitGroup
	for range atOnce {
		all.Go(func() {
			for i := int(next.Add(1)); i <= count; i = int(next.Add(1)) {
				do(i - 1)
			}
		})
	}
	all.Wait()
}

func (g *greed) until(holds func() bool) {
	for !holds() && !g.t.Failed() {
		if !rig.Sleep(g.ctx, 5*time.Millisecond) {
			g.t.Error("gave up waiting")
			return
		}
	}
}

func (g *greed) refused() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.replies["503 too_many_bodies"] > 0
}

func (g *greed) refusals(code string) float64 {
	count, _ := g.operator.Metric(g.ctx, fmt.Sprintf("rejoin_refusals_total{code=%q}", code))
	return count
}

func (g *greed) dial() net.Conn {
	conn, err := net.Dial("tcp", strings.TrimPrefix(g.gateway.URL, "http://"))
	if err != nil {
		panic(err)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.conns = append(g.conns, conn)
	return conn
}

// request sends body as the beginning of one of that length, and may wait for the reply.
func (g *greed) request(route, header string, body io.Reader, length int, wait bool) net.Conn {
	conn := g.dial()
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			return
		}
		head, _ := io.ReadAll(io.LimitReader(resp.Body, 1024))
		_, _ = io.Copy(io.Discard, resp.Body)
		_ = conn.Close()
		g.mu.Lock()
		defer g.mu.Unlock()
		g.replies[strings.TrimSpace(fmt.Sprint(resp.StatusCode, " ", (&rig.Reply{Body: head}).Code()))]++
	}()
	_, _ = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: rejoin\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n%s\r\n\r\n", route, g.ann.Key, length, cmp.Or(header, "Accept: */*"))
	if _, _ = io.Copy(conn, body); wait { // a refusal cuts the sending short
		<-answered
	}
	return conn
}
