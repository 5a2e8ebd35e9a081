package gateway

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const (
	get, post, del = http.MethodGet, http.MethodPost, http.MethodDelete
	ndjson, sse    = "application/x-ndjson", "text/event-stream"

	completed = `rejoin.end {"status":"completed","reason":null,"error":null}`
	cancelled = `rejoin.end {"status":"cancelled","reason":"requested","error":null}`
	live      = "rejoin.live {}"
)

// caller makes requests and fails its test on any surprise.
type caller struct {
	rig.Client
	t *testing.T
}

func (c caller) as(credential string) caller {
	c.Key = credential
	return c
}

// in is the same caller inside a subtest.
func (c caller) in(t *testing.T) caller {
	c.t = t
	return c
}

func (c caller) do(method, path string, body any, headers ...string) *rig.Reply {
	c.t.Helper()
	reply, err := c.Do(c.t.Context(), method, path, body, headers...)
	if err != nil {
		c.t.Fatalf("%s %.100s: %v", method, path, err)
	}
	return reply
}

func (c caller) want(status int, method, path string, body any, headers ...string) *rig.Reply {
	c.t.Helper()
	reply := c.do(method, path, body, headers...)
	if reply.Status != status {
		c.t.Fatalf("%s %.100s: want %d, got %v", method, path, status, reply)
	}
	return reply
}

// peek is like do, but hangs up on a stream. A Host among the headers is sent.
func (c caller) peek(method, path, body string, headers ...string) *rig.Reply {
	c.t.Helper()
	req, err := http.NewRequestWithContext(c.t.Context(), method, c.URL+path, strings.NewReader(body))
	if err != nil {
		c.t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	req.Host = req.Header.Get("Host")
	resp, err := c.HTTP.Do(req)
	if err != nil {
		c.t.Fatalf("%s %s: %v", method, path, err)
	}
	defer func() { _ = resp.Body.Close() }()
	reply := &rig.Reply{Status: resp.StatusCode, Header: resp.Header}
	if resp.Header.Get("Rejoin-Heartbeat") == "" {
		reply.Body, _ = io.ReadAll(resp.Body)
	}
	return reply
}

// refused checks a reply's status and code, and that its message names the cause.
func refused(t *testing.T, reply *rig.Reply, status int, code, cause string) {
	t.Helper()
	var body struct{ Error refusal }
	_ = json.Unmarshal(reply.Body, &body)
	if reply.Status != status || body.Error.Code != code || !strings.Contains(body.Error.Message, cause) {
		t.Errorf("want %d %s, mentioning %q; got %v", status, code, cause, reply)
	}
}

func parse[T any](t *testing.T, reply *rig.Reply) (value T) {
	t.Helper()
	if err := reply.Decode(&value); err != nil {
		t.Fatal(err)
	}
	return value
}

type started struct {
	rig.Run
	EventsURL string `json:"events_url"`
	StreamURL string `json:"stream_url"`
	ReadToken string `json:"read_token"`
}

func (r started) path() string { return rig.RunPath(r.ID) }

func (c caller) start(body any, headers ...string) started {
	c.t.Helper()
	return parse[started](c.t, c.want(201, post, "/v1/runs", body, headers...))
}

func (c caller) run(id string) rig.Run {
	c.t.Helper()
	return parse[rig.Run](c.t, c.want(200, get, rig.RunPath(id), nil))
}

type page struct {
	Runs []rig.Run
	Next string `json:"next_cursor"`
}

// listed gives the ids of the runs that a query selects, over all pages.
func (c caller) listed(query string) (ids []string) {
	c.t.Helper()
	for cursor := ""; ; {
		p := parse[page](c.t, c.want(200, get, "/v1/runs?"+query+"&cursor="+cursor, nil))
		for _, run := range p.Runs {
			ids = append(ids, run.ID)
		}
		if cursor = p.Next; cursor == "" {
			return ids
		}
	}
}

// push sends one event for each line, and returns the run's last event id.
func (c caller) push(run started, lines ...string) string {
	c.t.Helper()
	return parse[rig.Run](c.t, c.want(200, post, run.EventsURL, strings.Join(lines, "\n")+"\n", "Content-Type", ndjson)).LastEventID
}

func (c caller) end(run started) rig.Run {
	c.t.Helper()
	return parse[rig.Run](c.t, c.want(200, post, run.path()+"/end", nil))
}

// outcome waits for a run's end and gives it as "status/reason".
func (c caller) outcome(run started) string {
	c.t.Helper()
	c.open(run.EventsURL).rest()
	ended := c.run(run.ID)
	return strings.TrimSuffix(ended.Status+"/"+ended.Reason, "/")
}

func (c caller) metric(name string) float64 {
	c.t.Helper()
	value, err := c.Metric(c.t.Context(), "rejoin_"+name)
	if err != nil {
		c.t.Fatal(err)
	}
	return value
}

// upload opens a push that lasts until body is closed.
func (c caller) upload(path string, headers ...string) (body *io.PipeWriter, reply <-chan *rig.Reply) {
	source, body := io.Pipe()
	c.t.Cleanup(func() { _ = body.Close() })
	replies := make(chan *rig.Reply, 1)
	go func() {
		got, err := c.Do(c.t.Context(), post, path, source, append([]string{"Content-Type", ndjson}, headers...)...)
		if err != nil {
			got = &rig.Reply{Body: []byte(err.Error())}
		}
		replies <- got
	}()
	return body, replies
}

func write(t *testing.T, to io.Writer, text string) {
	t.Helper()
	if _, err := io.WriteString(to, text); err != nil {
		t.Fatal(err)
	}
}

// feed is an open SSE response.
type feed struct {
	*rig.Stream
	t *testing.T
}

func (c caller) open(path string, headers ...string) feed {
	c.t.Helper()
	return c.openWith(get, path, nil, headers...)
}

func (c caller) openWith(method, path string, body any, headers ...string) feed {
	c.t.Helper()
	stream, err := c.Open(c.t.Context(), method, path, body, headers...)
	if err != nil {
		c.t.Fatalf("%s %.100s: %v", method, path, err)
	}
	c.t.Cleanup(stream.Close)
	return feed{stream, c.t}
}

func show(e rig.Event) string { return strings.TrimPrefix(e.Name+" "+e.Data, " ") }

func (f feed) next() rig.Event {
	f.t.Helper()
	event, err := f.Next()
	if err != nil {
		f.t.Fatalf("the stream stopped: %v", err)
	}
	return event
}

// expect reads events, each given as "name data" or as data alone, and returns the last one's id.
// It passes over rejoin.live unless that is expected.
func (f feed) expect(events ...string) (id string) {
	f.t.Helper()
	for _, want := range events {
		got := f.next()
		if show(got) == live && want != live {
			got = f.next()
		}
		if id = got.ID; show(got) != want {
			f.t.Fatalf("got event %.200q, want %.200q", show(got), want)
		}
	}
	return id
}

// rest reads to a clean end of the body, and leaves rejoin.live out.
func (f feed) rest() (events []rig.Event) {
	f.t.Helper()
	for {
		event, err := f.Next()
		if errors.Is(err, io.EOF) && !f.Torn {
			return events
		}
		if err != nil {
			f.t.Fatalf("the stream broke after %d events: %v", len(events), err)
		}
		if show(event) != live {
			events = append(events, event)
		}
	}
}

// finish expects these events and then the end of the body.
func (f feed) finish(events ...string) {
	f.t.Helper()
	var got []string
	for _, event := range f.rest() {
		got = append(got, show(event))
	}
	same(f.t, "events", strings.Join(got, " | "), strings.Join(events, " | "))
}
