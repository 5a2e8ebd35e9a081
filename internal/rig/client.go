package rig

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

const maxReply = 512 << 20

// Client calls one server over HTTP.
type Client struct {
	// URL has no trailing slash.
	URL string
	// Key, if set, is sent as a bearer token.
	Key  string
	HTTP *http.Client
}

// NewClient returns a client with a connection pool of its own and no proxy.
func NewClient(baseURL string) *Client {
	transport := &http.Transport{MaxIdleConnsPerHost: 256, DisableCompression: true}
	return &Client{URL: baseURL, HTTP: &http.Client{Transport: transport}}
}

// Object is a JSON request body.
type Object = map[string]any

// Run is a run as the API shows it.
type Run struct {
	ID          string `json:"id"`
	Thread      string `json:"thread"`
	Status      string `json:"status"`
	Reason      string `json:"reason"`
	Error       string `json:"error"`
	Attempt     int    `json:"attempt"`
	Events      int    `json:"events"`
	LastEventID string `json:"last_event_id"`
	RetryOf     string `json:"retry_of"`
}

// Ended reports whether the status is final.
func (r Run) Ended() bool {
	return r.Status == "completed" || r.Status == "failed" || r.Status == "cancelled"
}

// RunPath is "/v1/runs/{id}".
func RunPath(id string) string { return "/v1/runs/" + url.PathEscape(id) }

// Reply is a whole response.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
}

// StatusError is a reply with an unwanted status.
type StatusError struct{ *Reply }

func (e StatusError) Error() string { return e.String() }

func (r *Reply) String() string {
	return fmt.Sprintf("HTTP %d: %.500s", r.Status, bytes.TrimSpace(r.Body))
}

// Code is the API's error code, or "" if the body holds none.
func (r *Reply) Code() string {
	var body struct {
		Error struct {
			Code string `json:"code"`
		} `json:"error"`
	}
	_ = json.Unmarshal(r.Body, &body) // any other body has no code
	return body.Error.Code
}

// Decode parses a 2xx reply into out, unless out is nil. It returns any other
// reply as the error.
func (r *Reply) Decode(out any) error {
	if r.Status/100 != 2 {
		return StatusError{r}
	}
	if out == nil {
		return nil
	}
	return json.Unmarshal(r.Body, out)
}

// send takes a body that is nil, a string, an io.Reader or a value for JSON, and
// headers as name, value pairs; those with an empty value are left out.
func (c *Client) send(ctx context.Context, method, path string, body any, headers []string) (*http.Response, error) {
	var content io.Reader
	switch body := body.(type) {
	case nil:
	case string:
		content = strings.NewReader(body)
	case io.Reader:
		content = body
	default:
		encoded, err := json.Marshal(body)
		if err != nil {
			return nil, err
		}
		content = bytes.NewReader(encoded)
	}
	req, err := http.NewRequestWithContext(ctx, method, c.URL+path, content)
	if err != nil {
		return nil, err
	}
	if content != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	if c.Key != "" {
		req.Header.Set("Authorization", "Bearer "+c.Key)
	}
	for i := 0; i+1 < len(headers); i += 2 {
		if headers[i+1] != "" {
			req.Header.Set(headers[i], headers[i+1])
		}
	}
	return c.HTTP.Do(req)
}

func readReply(resp *http.Response) (*Reply, error) {
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	return &Reply{Status: resp.StatusCode, Header: resp.Header, Body: body}, err
}

// Do sends a request and reads the whole reply, whatever its status. The body
// is nil, a string, an io.Reader or a value to send as JSON; headers are name,
// value pairs.
func (c *Client) Do(ctx context.Context, method, path string, body any, headers ...string) (*Reply, error) {
	resp, err := c.send(ctx, method, path, body, headers)
	if err != nil {
		return nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	return readReply(resp)
}

// Get decodes a 2xx reply into out; any other is returned as a StatusError.
func (c *Client) Get(ctx context.Context, path string, out any) error {
	reply, err := c.Do(ctx, http.MethodGet, path, nil)
	if err != nil {
		return err
	}
	return reply.Decode(out)
}

// Post is like Get, with a body and headers as for Do.
func (c *Client) Post(ctx context.Context, path string, body, out any, headers ...string) error {
	reply, err := c.Do(ctx, http.MethodPost, path, body, headers...)
	if err != nil {
		return err
	}
	return reply.Decode(out)
}

// Run fetches a run.
func (c *Client) Run(ctx context.Context, id string) (Run, error) {
	var run Run
	err := c.Get(ctx, RunPath(id), &run)
	return run, err
}

// Metric sums the series of the named Prometheus metric. The name may carry the
// exact label set: `runs_total{status="failed"}`.
func (c *Client) Metric(ctx context.Context, name string) (float64, error) {
	reply, err := c.Do(ctx, http.MethodGet, "/metrics", nil)
	if err != nil {
		return 0, err
	}
	if err := reply.Decode(nil); err != nil {
		return 0, err
	}
	sum, found := 0.0, false
	for line := range strings.Lines(string(reply.Body)) {
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") {
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
		if err != nil {
			return 0, fmt.Errorf("metric %s: %w", name, err)
		}
		sum, found = sum+value, true
	}
	if !found {
		return 0, fmt.Errorf("%s/metrics has no %s", c.URL, name)
	}
	return sum, nil
}
