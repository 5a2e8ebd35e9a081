package wire

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
)

const (
	sseType = "text/event-stream"
	// maxCallFields bounds the top-level fields of a request's body that are looked at.
	maxCallFields = 256
)

// Expectation is what a request shows of its reply. A run stores it, so that a
// reply which is slow, empty or never comes still has a dialect.
type Expectation struct {
	Dialect Dialect `json:"dialect,omitempty"`
	// Stream says that a reply which succeeds is certain to be a stream of that dialect.
	Stream bool `json:"stream,omitempty"`
	// Passive says that the request is not a POST: what it fetches is no answer, whatever that holds.
	Passive bool `json:"passive,omitempty"`
	// OwnIDs says that the caller needs the backend's SSE ids, and not ours.
	OwnIDs bool `json:"own_ids,omitempty"`
	// Choices is how many answers were asked for at once, if the request says.
	Choices int `json:"choices,omitempty"`
	// Calls are the ids of the JSON-RPC requests that are owed a response.
	Calls []json.RawMessage `json:"calls,omitempty"`
	// Task says that those are A2A requests, which have many results and then a last one.
	Task bool `json:"task,omitempty"`
}

// call is a request, as dialects examine it.
type call struct {
	path   string // with the backend's own prefix, and no last slash
	query  url.Values
	accept string
	body   []byte
	fields map[string][]byte
}

func (c *call) has(key string) bool { return c.fields[key] != nil }

func (c *call) streams() bool { return string(c.fields["stream"]) == "true" }

// acceptsOnly returns the generic dialect of the one media type that the caller takes, if it is a stream's.
func (c *call) acceptsOnly() Dialect {
	if strings.Contains(c.accept, ",") {
		return ""
	}
	return map[framing]Dialect{framingSSE: SSE, framingJSONLines: NDJSON}[labelled(mediaType(c.accept))]
}

// Expect reads a request to the backend at base, which may be empty. configured is that backend's dialect, if it has one.
func Expect(base string, configured Dialect, r Request) Expectation {
	if r.Method != "" {
		return Expectation{Passive: true, OwnIDs: true}
	}
	path, query, _ := strings.Cut(r.Path, "?")
	base, _, _ = strings.Cut(base, "?")
	c := &call{
		path:   strings.TrimSuffix(unescapeLoose(strings.TrimSuffix(base, "/")+"/"+strings.TrimPrefix(path, "/")), "/"),
		accept: strings.ToLower(strings.Join(r.Header.Values("Accept"), ",")), body: r.Body, fields: map[string][]byte{},
	}
	c.query, _ = url.ParseQuery(query) // it keeps the pairs that it can read
	for key, value := range members(r.Body) {
		if len(c.fields) < maxCallFields {
			c.fields[string(key)] = value
		}
	}
	x := c.expectation()
	if configured != "" && configured != x.Dialect && (x.Stream || c.streams()) {
		x = Expectation{Dialect: configured, Stream: true}
	}
	x.OwnIDs = x.Dialect.rules().traits().ownIDs
	return x
}

func (c *call) expectation() Expectation {
	for _, r := range dialects {
		if x, ok := r.expect(c); ok {
			x.Dialect = r.traits().name
			return x
		}
	}
	only := c.acceptsOnly()
	return Expectation{Dialect: only, Stream: only != ""}
}

// Encode returns the stored form.
func (x Expectation) Encode() json.RawMessage {
	data, _ := json.Marshal(x) // Calls holds only checked JSON
	return data
}

// DecodeExpectation reverses Encode. A run that has none expects nothing.
func DecodeExpectation(stored json.RawMessage) (x Expectation) {
	_ = json.Unmarshal(stored, &x)
	return x
}

// rules are those of the expected dialect, or nil if the request shows no more than a framing.
func (x Expectation) rules() rules {
	if r := x.Dialect.rules(); r.traits().api || r.traits().endMarker != "" {
		return r
	}
	return nil
}

func mediaType(contentType string) string {
	media, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(media))
}

// labelled is the framing that a media type claims.
func labelled(media string) framing {
	switch media {
	case sseType:
		return framingSSE
	case "application/x-ndjson", "application/ndjson", "application/jsonl", "application/x-jsonl",
		"application/jsonlines", "application/x-jsonlines", "application/stream+json":
		return framingJSONLines
	case "", "application/xml":
		return framingText
	}
	if strings.HasPrefix(media, "text/") || isJSON(media) || strings.HasSuffix(media, "+xml") {
		return framingText
	}
	return framingBinary
}

func isJSON(media string) bool {
	return media == "application/json" || strings.HasSuffix(media, "+json")
}

// announced is the dialect that a response header names, if any does.
func announced(h http.Header) Dialect {
	for _, r := range dialects {
		// Some servers send the data stream's header with an SSE body, so under that label the body decides.
		t := r.traits()
		if t.header != "" && h.Get(t.header) != "" && (t.framing == framingSSE || mediaType(h.Get("Content-Type")) != sseType) {
			return t.name
		}
	}
	return ""
}
