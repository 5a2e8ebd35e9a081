package gateway

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const shortTimeout = 500 * time.Millisecond

// dial sends the head of a request to the gateway and leaves the rest to the test.
func (n *node) dial(method, path string, headers ...string) net.Conn {
	n.t.Helper()
	conn, err := net.Dial("tcp", n.server.Listener.Addr().String())
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(patience))
	write(n.t, conn, fmt.Sprintf("%s %s HTTP/1.1\r\n%s\r\n\r\n", method, path, strings.Join(append(headers, "Host: localhost"), "\r\n")))
	return conn
}

func answer(t *testing.T, conn net.Conn) *rig.Reply {
	t.Helper()
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	body, _ := io.ReadAll(resp.Body)
	return &rig.Reply{Status: resp.StatusCode, Header: resp.Header, Body: body}
}

func TestBodyThatPausesOrTricklesIsCutOff(t *testing.T) {
	w := newWorld(t, setup{Options: Options{ReadTimeout: shortTimeout}})
	run := w.start(nil)
	w.end(run)
	paused, trickling := w.dial(post, "/v1/runs", "Content-Length: 100"), w.dial(post, "/v1/runs", "Content-Length: 100000")
	unread := w.dial(post, "/v1/runs/r/cancel", "Content-Length: 100")
	// An upload may rest as long as its run may, and an ended run may not.
	late := w.dial(post, run.EventsURL, "Transfer-Encoding: chunked", "Content-Type: "+ndjson, "Rejoin-Event-Index: 0")
	write(t, paused, "{")
	go func() {
		for range time.Tick(shortTimeout / 10) {
			if _, err := io.WriteString(trickling, " "); err != nil {
				return
			}
		}
	}()
	refused(t, answer(t, paused), 408, "slow_body", "--read-timeout")
	refused(t, answer(t, trickling), 408, "slow_body", "--read-timeout")
	for name, conn := range map[string]net.Conn{"a body that no handler reads": unread, "an upload to an ended run": late} {
		if _, err := io.ReadAll(conn); err != nil {
			t.Errorf("%s kept its connection: %v", name, err)
		}
	}
}

func TestTimeoutsSpareWhatIsSlowButHealthy(t *testing.T) {
	w := newWorld(t, setup{Options: Options{ReadTimeout: 2 * shortTimeout, WriteTimeout: 2 * shortTimeout}})
	events := w.openWith(post, "/v1/runs", object{"id": "r"})
	body, reply := w.upload("/v1/runs/r/events?end=true")
	write(t, body, "1\n")
	events.expect("1")

	const pieces, piece = 25, 8 * kib
	steady := w.dial(post, "/v1/runs", fmt.Sprint("Content-Length: ", pieces*piece))
	for i, began := 1, time.Now(); i <= pieces; i++ { // longer in all than both time-outs
		write(t, steady, strings.Repeat(" ", piece))
		time.Sleep(time.Until(began.Add(time.Duration(i) * shortTimeout / 8))) // late wake-ups must not add up
	}
	same(t, "a steady body", answer(t, steady).Status, 201)

	write(t, body, "2\n")
	_ = body.Close()
	same(t, "an upload that rested", receive(t, reply).Status, 200)
	events.finish("2", completed)
}

func TestStalledReaderIsClosedAndHoldsUpNobody(t *testing.T) {
	w := newWorld(t, setup{})
	w.WriteTimeout = shortTimeout
	strict := w.newNode(t)
	run := w.start(nil)
	strict.dial(get, run.EventsURL)
	eventually(t, "the reader is attached", func() bool { return strict.metric("readers") == 1 })
	healthy := w.open(run.EventsURL)
	event := strings.Repeat("1", 256*kib)
	for pushed := 0; strict.metric("slow_reader_closes_total") == 0 && pushed < 64; pushed++ {
		w.push(run, event)
		healthy.expect(event)
	}
	eventually(t, "the reader is closed", func() bool { return strict.metric("slow_reader_closes_total") == 1 && strict.metric("readers") == 0 })
}

func TestStalledCallerOfAJSONRouteIsClosed(t *testing.T) {
	w := newWorld(t, setup{Options: Options{WriteTimeout: shortTimeout, Backends: []Backend{{Name: "ai"}}}})
	// More than the sockets' buffers take.
	w.start(`{"thread":"t","backend":"ai","body":{"state":` + padded(`"`, `"`, 6*mib) + "}}")
	returned := make(chan struct{})
	w.server = serve(t, http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		defer close(returned)
		w.gateway.ServeHTTP(rw, r)
	}))
	const body = `{"threadId":"t"}`
	write(t, w.dial(post, "/api/initial-state", fmt.Sprint("Content-Length: ", len(body))), body)
	receive(t, returned)
}
