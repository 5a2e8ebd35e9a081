package wire

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
)

// Request is what a producer sends to a backend.
type Request struct {
	Method string // empty for POST
	Path   string // below the backend's URL, with any query
	Header http.Header
	Body   []byte
}

type requestHead struct {
	Path   string      `json:"path,omitempty"`
	Header http.Header `json:"header,omitempty"`
}

// Encode returns the stored form: one line of JSON, then the body as it is.
// Equal requests give equal bytes. A method stands before the JSON, so that a
// producer too old to know of methods fails the run and does not POST it.
func (r Request) Encode() []byte {
	head, _ := json.Marshal(requestHead{r.Path, r.Header}.convert(bytesToRunes)) // strings always marshal
	out := make([]byte, 0, len(r.Method)+len(head)+1+len(r.Body))
	return append(append(append(append(out, r.Method...), head...), '\n'), r.Body...)
}

// DecodeRequest reverses Encode. The body shares memory with b.
func DecodeRequest(b []byte) (Request, error) {
	line, body, ok := bytes.Cut(b, []byte("\n"))
	brace := bytes.IndexByte(line, '{')
	if !ok || brace < 0 {
		return Request{}, errors.New("stored request has no head")
	}
	var head requestHead
	if err := json.Unmarshal(line[brace:], &head); err != nil {
		return Request{}, fmt.Errorf("stored request: %w", err)
	}
	head = head.convert(runesToBytes)
	return Request{Method: string(line[:brace]), Path: head.Path, Header: head.Header, Body: body}, nil
}

func (h requestHead) convert(text func(string) string) requestHead {
	out := requestHead{Path: text(h.Path), Header: make(http.Header, len(h.Header))}
	for name, values := range h.Header {
		for _, value := range values {
			out.Header[name] = append(out.Header[name], text(value))
		}
	}
	return out
}

// bytesToRunes reads s as Latin-1. Header values need not be UTF-8, and JSON
// would replace the bytes that are not.
func bytesToRunes(s string) string {
	runes := make([]rune, len(s))
	for i := range runes {
		runes[i] = rune(s[i])
	}
	return string(runes)
}

func runesToBytes(s string) string {
	out := make([]byte, 0, len(s))
	for _, r := range s {
		out = append(out, byte(r&0xff))
	}
	return string(out)
}

// EndToEnd returns a copy of h without the headers that describe one hop.
// Accept-Encoding is among them: the producer must be able to read the reply.
func EndToEnd(h http.Header) http.Header {
	out := make(http.Header, len(h))
	for name, values := range h {
		for _, value := range values {
			out.Add(name, value)
		}
	}
	for _, list := range out.Values("Connection") {
		for name := range strings.SplitSeq(list, ",") {
			out.Del(strings.TrimSpace(name))
		}
	}
	for _, name := range []string{
		"Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authorization", "Proxy-Connection",
		"Te", "Trailer", "Transfer-Encoding", "Upgrade", "Http2-Settings", "Expect",
		"Host", "Content-Length", "Accept-Encoding",
	} {
		out.Del(name)
	}
	return out
}
