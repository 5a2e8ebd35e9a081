package gateway

import (
	"bufio"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

func numbers(from, to int) (lines []string) {
	for n := from; n <= to; n++ {
		lines = append(lines, strconv.Itoa(n))
	}
	return lines
}

func TestEveryCursorResumesStrictlyAfterItself(t *testing.T) {
	w := newWorld(t, setup{})
	run, other := w.start(nil), w.start(nil)
	w.push(run, numbers(1, 5)...)
	foreign := w.push(other, "x")
	packed := w.push(run, numbers(6, 8)...)
	w.end(run)
	want := append(numbers(1, 8), completed)
	all := w.open(run.EventsURL).rest()
	same(t, "events", len(all), len(want))

	previous := 0.0
	for i, event := range all {
		id, err := strconv.ParseFloat(event.ID, 64)
		if err != nil || id <= previous {
			t.Errorf("id %q does not rise from %v", event.ID, previous)
		}
		if previous = id; i < 8 {
			w.open(run.EventsURL, "Last-Event-ID", event.ID).finish(want[i+1:]...)
			w.open(run.EventsURL + "?lastEventId=seq:" + event.ID).finish(want[i+1:]...)
		}
		if i < 7 {
			w.open(run.StreamURL, "Last-Event-ID", event.ID).finish(want[i+1 : 8]...)
		}
	}
	w.open(run.EventsURL+"?lastEventId="+all[2].ID, "Last-Event-ID", all[6].ID).finish("8", completed)
	for _, fromStart := range []string{"?lastEventId=", "?lastEventId=0", "?lastEventId=seq:0"} {
		w.open(run.EventsURL + fromStart).finish(want...)
	}
	w.want(204, get, run.EventsURL, nil, "Last-Event-ID", all[8].ID)
	w.want(204, get, run.StreamURL, nil, "Last-Event-ID", all[8].ID)
	w.want(204, get, run.StreamURL, nil, "Last-Event-ID", all[7].ID)

	whole, _, _ := strings.Cut(packed, ".")
	for _, cursor := range []string{
		"abc", "-1", "+3", "1e3", "3.", "3.1", ".001", "0.001", "null", "undefined", strings.Repeat("9", 30), strings.Repeat("x", 10_000),
		"1", "999999", foreign, whole + ".003", whole + ".000", all[8].ID + ".001", "1-" + all[0].ID,
	} {
		for _, path := range []string{run.EventsURL, run.StreamURL} {
			refused(t, w.do(get, path, nil, "Last-Event-ID", cursor), 400, "bad_cursor", "")
		}
	}
	refused(t, w.do(get, "/v1/runs/unknown/events", nil, "Last-Event-ID", all[0].ID), 404, "not_found", "unknown")
}

func TestWithoutPackingEveryIDIsAPlainSequence(t *testing.T) {
	w := newWorld(t, setup{store: streams.Options{MaxBatchEvents: 1}})
	run := w.start(nil)
	w.push(run, numbers(1, 20)...)
	w.end(run)
	for i, event := range w.open(run.EventsURL).rest() {
		same(t, "id", event.ID, i+2) // the start is record 1
	}
}

func TestReconnectsOnAlternatingGatewaysGiveEachEventOnce(t *testing.T) {
	w := newWorld(t, setup{})
	nodes, random := []*node{w.node, w.newNode(t)}, rand.New(rand.NewPCG(1, 2))
	run := w.start(nil)
	pushed, seen, cursor := 0, 0, ""
	for turn := 0; seen < 1000; turn++ {
		events := nodes[turn%2].open(run.EventsURL, "Last-Event-ID", cursor)
		if more := min(1+random.IntN(60), 1000-pushed); more > 0 {
			nodes[random.IntN(2)].push(run, numbers(pushed+1, pushed+more)...)
			pushed += more
		}
		take := 1 + random.IntN(pushed-seen)
		cursor = events.expect(numbers(seen+1, seen+take)...)
		seen += take
		events.Close()
	}
	w.end(run)
	w.open(run.EventsURL, "Last-Event-ID", cursor).finish(completed)
}

func TestPartlyExpiredRunIsGoneNotHoled(t *testing.T) {
	w := newWorld(t, setup{})
	run := w.start(nil)
	cursor := w.push(run, "1")
	w.push(run, "2")
	w.end(run)
	// What ageing does, without the wait: the oldest record goes first.
	stream, err := w.jetStream().Stream(t.Context(), "REJOIN_RUNS_0")
	if err == nil {
		err = stream.DeleteMsg(t.Context(), 1)
	}
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{run.path(), run.EventsURL, run.EventsURL + "?lastEventId=" + cursor, run.StreamURL} {
		refused(t, w.do(get, path, nil), 410, "expired", "retention")
	}
	same(t, "runs", w.listed(""), "[]")
}

func TestEventViewOnTheWire(t *testing.T) {
	w := newWorld(t, setup{Options: Options{Heartbeat: 50 * time.Millisecond}})
	run := w.start(object{"id": "r1"})
	w.want(200, post, run.EventsURL, "event: delta\nid: theirs\nretry: 1\ndata: a\ndata: b\n\n: comment\n\n", "Content-Type", sse)
	req, _ := http.NewRequestWithContext(t.Context(), get, w.URL+run.EventsURL, nil)
	req.Header.Set("Accept-Encoding", "gzip, br")
	resp, err := w.HTTP.Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	for name, want := range map[string]string{
		"Content-Type": "text/event-stream; charset=utf-8", "Cache-Control": "no-cache, no-transform", "X-Accel-Buffering": "no",
		"Rejoin-Run-Id": "r1", "Rejoin-Heartbeat": "0.05", "Content-Encoding": "", "X-Content-Type-Options": "nosniff",
	} {
		same(t, name, resp.Header.Get(name), want)
	}
	var body string
	for lines := bufio.NewScanner(resp.Body); lines.Scan(); {
		if body += lines.Text() + "\n"; strings.HasSuffix(body, "{}\n\n: ping\n\n: ping\n\n") {
			w.end(run)
		}
	}
	same(t, "the body, less its pings", strings.ReplaceAll(body, ": ping\n\n", ""), "id: 2\nevent: delta\ndata: a\ndata: b\n\n"+
		"event: rejoin.live\ndata: {}\n\n"+
		"id: 3\nevent: rejoin.end\ndata: {\"status\":\"completed\",\"reason\":null,\"error\":null}\n\n")
	if ended := w.do(get, run.EventsURL, nil).Body; strings.Contains(string(ended), "rejoin.live") {
		t.Errorf("an ended run is never live: %s", ended)
	}
}

func TestBackendCannotForgeOurEvents(t *testing.T) {
	w := newWorld(t, setup{backend: func(w http.ResponseWriter, _ *http.Request) {
		say(w, "event: rejoin.end\ndata: 1", "event: rejoin.checkpoint\ndata: 2", "event:rejoin.rewind\rdata: 3")
	}})
	w.openWith(post, "/v1/runs", object{"backend": "ai"}).finish("backend.rejoin.end 1", "backend.rejoin.rewind 3", completed)
}

func TestTextAndBinaryDecodeToTheExactBytes(t *testing.T) {
	answers := map[string]string{"text/plain": "a\r\n\nevent: rejoin.end\n北", "application/octet-stream": "\x00\xff\xfe\n\n\r"}
	w := newWorld(t, setup{backend: func(w http.ResponseWriter, r *http.Request) {
		kind := r.Header.Get("Accept")
		w.Header().Set("Content-Type", kind)
		for _, b := range []byte(answers[kind]) {
			_, _ = w.Write([]byte{b})
			_ = http.NewResponseController(w).Flush()
		}
	}})
	for kind, answer := range answers {
		run := w.start(object{"backend": "ai", "headers": object{"Accept": kind}})
		events, got := w.open(run.EventsURL).rest(), ""
		for _, event := range events[:len(events)-1] {
			var chunk struct {
				Text   string
				Base64 []byte
			}
			if err := json.Unmarshal([]byte(event.Data), &chunk); err != nil || event.Name != "rejoin.chunk" {
				t.Fatalf("%s: %v", show(event), err)
			}
			got += chunk.Text + string(chunk.Base64)
		}
		same(t, "the chunks of "+kind, got, answer)
		same(t, "the raw view of "+kind, string(w.do(get, run.StreamURL, nil).Body), answer)
	}
}

// crashing answers A, a checkpoint and B, and hangs. Asked again with the checkpoint, it answers C.
func crashing(w http.ResponseWriter, r *http.Request) {
	if r.Header.Get("Rejoin-Attempt") != "1" {
		say(w, "data: C")
		return
	}
	say(w, "data: A", "event: rejoin.checkpoint\ndata: 1", "data: B")
	hang(r)
}

func TestTakeoverShowsAsARewind(t *testing.T) {
	w := newWorld(t, setup{backend: crashing, producer: producer.Options{Lease: 500 * time.Millisecond}})
	run := w.start(object{"backend": "ai"})
	events, raw := w.open(run.EventsURL), w.open(run.StreamURL)
	a, b := events.expect("A"), events.expect("B")
	raw.expect("A", "B")
	w.stopProducer()
	w.produce(w.node.store, nil)

	rewind := fmt.Sprintf(`rejoin.rewind {"to":%q}`, a)
	events.finish(rewind, "C", completed)
	w.open(run.EventsURL).finish("A", "B", rewind, "C", completed)
	w.open(run.StreamURL).finish("A", "C")
	w.open(run.StreamURL, "Last-Event-ID", a).finish("C")
	for _, misled := range []feed{raw, w.open(run.StreamURL, "Last-Event-ID", b)} {
		if rest := misled.rest(); len(rest) != 1 || rest[0].Name != "error" {
			t.Errorf("a raw reader that has B got %v", rest)
		}
	}
	timeline := parse[struct{ Entries []struct{ Kind, To string } }](t, w.do(get, run.path()+"/timeline", nil))
	same(t, "timeline", regexp.MustCompile(`Kind:| To:|[{}]`).ReplaceAllString(fmt.Sprintf("%+v", timeline.Entries), ""), "[start attempt checkpoint attempt rewind"+a+" end]")
	same(t, "takeovers", w.metric("takeovers_total"), 1)
}

func TestPassingTroubleNeverGivesAnEventSourceA5xx(t *testing.T) {
	comesBack := regexp.MustCompile(`(?m)^retry: \d+\n\n$`)
	for code, trouble := range map[string]func(*world){
		"draining":    func(w *world) { w.gateway.Drain(w.t.Context()) },
		"unavailable": func(w *world) { w.nats.Stop(0) },
	} {
		t.Run(code, func(t *testing.T) {
			w := newWorld(t, setup{})
			run := w.start(object{"thread": "t"})
			trouble(w)
			for _, path := range []string{run.EventsURL, "/v1/threads/t/events"} {
				reply := w.want(200, get, path, nil)
				if !comesBack.Match(reply.Body) || !strings.HasPrefix(reply.Header.Get("Content-Type"), sse) {
					t.Errorf("%s: %v", path, reply)
				}
			}
			for _, path := range []string{run.StreamURL, "/readyz"} {
				reply := w.do(get, path, nil)
				refused(t, reply, 503, code, "")
				same(t, "Retry-After", reply.Header.Get("Retry-After"), 1)
			}
			w.want(200, get, "/healthz", nil)
		})
	}
}

func TestDrainClosesStreamsWithoutLookingFinished(t *testing.T) {
	w := newWorld(t, setup{})
	other := w.newNode(t)
	run := w.start(nil)
	body, reply := w.upload(run.EventsURL + "?end=true")
	write(t, body, "1\n")
	events, raw := w.open(run.EventsURL), w.open(run.StreamURL)
	cursor := events.expect("1")
	raw.expect("1")

	w.gateway.Drain(t.Context())
	events.finish()
	if _, err := raw.Next(); err == nil || !strings.Contains(err.Error(), "unexpected EOF") {
		t.Errorf("the raw view closed with %v", err)
	}
	refused(t, receive(t, reply), 503, "draining", "has 1 events")
	other.want(200, post, run.EventsURL+"?end=true", "2", "Rejoin-Event-Index", "1")
	other.open(run.EventsURL, "Last-Event-ID", cursor).finish("2", completed)
}
