package chart

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func send(t *testing.T, method, url string, body io.Reader, headers ...string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(t.Context(), method, url, body)
	if err != nil {
		return nil, err
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Close = true // servers restart under these tests
	return (&http.Client{Timeout: patience}).Do(request)
}

// fetch gives the body of a 2xx reply, or an error that starts with the status.
func fetch(t *testing.T, method, url string, body io.Reader, headers ...string) (string, error) {
	response, err := send(t, method, url, body, headers...)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	reply, err := io.ReadAll(response.Body)
	if response.StatusCode/100 != 2 {
		return "", fmt.Errorf("%s from %s: %s", response.Status, url, reply)
	}
	return string(reply), err
}

func get(t *testing.T, url string) (string, error) { return fetch(t, http.MethodGet, url, nil) }

func requireKey(t *testing.T, gateway string) {
	t.Helper()
	if _, err := get(t, gateway+"/v1/runs"); err == nil || !strings.HasPrefix(err.Error(), "401") {
		t.Fatalf("without a key: %v, want 401", err)
	}
}

// A run is one whose events are 1, 2, 3..., with a reader's place in it.
type run struct {
	t       *testing.T
	id, key string
	cursor  string
	seen    int
}

func startRun(t *testing.T, gateway, key, body string) *run {
	t.Helper()
	reply, err := fetch(t, http.MethodPost, gateway+"/v1/runs", strings.NewReader(body), "Authorization", "Bearer "+key)
	must(t, err)
	var started struct{ ID string }
	must(t, json.Unmarshal([]byte(reply), &started))
	return &run{t: t, id: started.ID, key: key}
}

// resume reads on from the cursor until event number upTo, and breaks off. It
// returns the data of the run's end if that comes first.
func (r *run) resume(gateway string, upTo int) (end string) {
	r.t.Helper()
	eventually(r.t, "resume", func() error {
		response, err := send(r.t, http.MethodGet, gateway+"/v1/runs/"+r.id+"/events", nil,
			"Authorization", "Bearer "+r.key, "Last-Event-ID", r.cursor)
		must(r.t, err)
		defer func() { _ = response.Body.Close() }()
		if response.StatusCode != http.StatusOK {
			r.t.Fatalf("resume after %q: %s", r.cursor, response.Status)
		}
		lines, event := bufio.NewScanner(response.Body), map[string]string{}
		for r.seen < upTo {
			if !lines.Scan() {
				return fmt.Errorf("closed after event %d", r.seen) // an EventSource would come back too
			}
			if name, value, ok := strings.Cut(lines.Text(), ": "); ok {
				event[name] = value
				continue
			}
			if event["event"] == "rejoin.end" {
				end = event["data"]
				return nil
			}
			if event["id"] != "" {
				r.seen++
				if event["data"] != strconv.Itoa(r.seen) {
					r.t.Fatalf("event %d is %v", r.seen, event)
				}
				r.cursor = event["id"]
			}
			clear(event)
		}
		return nil
	})
	return end
}

func (r *run) reach(gateway string, upTo int) {
	r.t.Helper()
	if end := r.resume(gateway, upTo); end != "" {
		r.t.Fatalf("the run ended after event %d: %s", r.seen, end)
	}
}

func (r *run) finish(gateway, status string, events int) {
	r.t.Helper()
	if end := r.resume(gateway, events+1); !strings.Contains(end, `"status":"`+status+`"`) || r.seen != events {
		r.t.Fatalf("%d events and the end %q, want %d and %s", r.seen, end, events, status)
	}
}

// A backend counts, with a checkpoint after each number, until told to stop.
type backend struct {
	url  string
	sent atomic.Int64
	last atomic.Int64 // 0: go on
}

const backendKey = "provider-key"

func startBackend(t *testing.T) *backend {
	b := &backend{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/completions" {
			w.Header().Set("Content-Type", "application/json")
			_, _ = io.WriteString(w, `{"choices":[],"usage":{"prompt_tokens":1,"completion_tokens":2}}`)
			return
		}
		var body struct{ RejoinCheckpoint int64 }
		if r.URL.Path != "/count" || r.Header.Get("X-Provider-Key") != backendKey || json.NewDecoder(r.Body).Decode(&body) != nil {
			http.Error(w, "refused", http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "text/event-stream")
		pace := time.Tick(20 * time.Millisecond)
		for n := body.RejoinCheckpoint + 1; b.last.Load() == 0 || n <= b.last.Load(); n++ {
			b.sent.Store(n)
			_, _ = fmt.Fprintf(w, "data: %d\n\nevent: rejoin.checkpoint\ndata: %d\n\n", n, n)
			w.(http.Flusher).Flush()
			select {
			case <-pace:
			case <-r.Context().Done():
				return
			}
		}
	}))
	t.Cleanup(server.Close)
	b.url = server.URL
	return b
}

// soon is a number that the backend has yet to send.
func (b *backend) soon() int { return int(b.sent.Load()) + 5 }

// stop makes the count end shortly, and says where.
func (b *backend) stop() int {
	last := b.soon() + 20
	b.last.Store(int64(last))
	return last
}
