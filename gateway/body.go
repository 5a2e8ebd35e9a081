package gateway

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

const (
	// minBodyRate, in bytes a second, is what a body must average once the read timeout has passed.
	minBodyRate = 4 << 10
	smallBody   = 64 << 10
)

// readBody reads a whole body of at most limit bytes, from a caller that neither pauses nor trickles.
func (c *call) readBody(limit int64, tooLarge func(limit int64) error) ([]byte, error) {
	if c.r.ContentLength > limit {
		return nil, tooLarge(limit)
	}
	if c.r.ContentLength == 0 {
		return nil, nil
	}
	// What is announced is counted at once, so that no body waits for memory while it has some.
	if err := c.holdBody(max(c.r.ContentLength, 0)); err != nil {
		return nil, err
	}
	// The buffer grows with what arrives.
	first := int64(512)
	if c.r.ContentLength > 0 {
		first = min(c.r.ContentLength+1, smallBody)
	}
	body := make([]byte, 0, first)
	for began := time.Now(); ; {
		if len(body) == cap(body) {
			size := min(4*int64(len(body)), limit+1)
			if c.r.ContentLength > 0 {
				size = min(size, c.r.ContentLength+1)
			} else if err := c.holdBody(size / 2); err != nil { // a quarter of it is used so far
				return nil, err
			}
			body = append(make([]byte, 0, size), body...)
		}
		n, err := c.r.Body.Read(body[len(body):cap(body)])
		body = body[:len(body)+n]
		switch {
		case int64(len(body)) > limit:
			return nil, tooLarge(limit)
		case err == io.EOF:
			return body, c.holdBody(int64(len(body)))
		case errors.Is(err, os.ErrDeadlineExceeded):
			return nil, c.slowBody()
		case err != nil:
			return nil, badRequest("the body could not be read: %v", err)
		}
		earned := min(time.Duration(len(body))*time.Second/minBodyRate, time.Since(began))
		c.setReadDeadline(began.Add(earned + c.opts.ReadTimeout))
	}
}

func (c *call) slowBody() error {
	return refuse(http.StatusRequestTimeout, "slow_body", "the body came too slowly (--read-timeout %s); send it again", c.opts.ReadTimeout)
}

// plainBody refuses a compressed body on a route that reads what it holds.
func (c *call) plainBody() error {
	if encoding := c.r.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return refuse(http.StatusUnsupportedMediaType, "bad_encoding", "the body is compressed as %.40q; send it plain", encoding)
	}
	return nil
}

// wide reports whether text begins as UTF-16 or UTF-32 does.
func wide(text []byte) bool {
	return bytes.HasPrefix(text, []byte{0xFF, 0xFE}) || bytes.HasPrefix(text, []byte{0xFE, 0xFF}) || bytes.IndexByte(text[:min(len(text), 2)], 0) >= 0
}

func (c *call) setReadDeadline(t time.Time) {
	_ = http.NewResponseController(c.w).SetReadDeadline(t) // fails only on a closed connection, which the read reports
}

func bodyTooLarge(limit int64) error {
	return refuse(http.StatusRequestEntityTooLarge, "body_too_large", "the body is over %d bytes (--max-body-size)", limit)
}

// jsonText trims a JSON body and checks what the decoder would pass over in silence.
func (c *call) jsonText(body []byte) ([]byte, error) {
	if wide(body) {
		return nil, refuse(http.StatusBadRequest, "bad_json", "the body is UTF-16 or UTF-32; send it as UTF-8")
	}
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\xEF\xBB\xBF")))
	if !utf8.Valid(body) {
		return nil, refuse(http.StatusBadRequest, "bad_json", "the body is not valid UTF-8; send it as UTF-8")
	}
	if len(body) > c.opts.MaxJSONDepth && wire.JSONDepth(body) > c.opts.MaxJSONDepth {
		return nil, refuse(http.StatusBadRequest, "json_too_deep", "the body nests more than %d levels deep (--max-json-depth)", c.opts.MaxJSONDepth)
	}
	return body, nil
}

// unknownFields says what decode does with a field that it has no place for.
type unknownFields bool

const (
	strict  unknownFields = true
	lenient unknownFields = false // for other people's APIs
)

// decode reads the body as a JSON object, whatever its Content-Type says. No body is an empty object.
func (c *call) decode(into any, unknown unknownFields) (text []byte, err error) {
	if err := c.plainBody(); err != nil {
		return nil, err
	}
	if text, err = c.readBody(c.opts.MaxBodySize, bodyTooLarge); err == nil {
		text, err = c.jsonText(text)
	}
	if err != nil || len(text) == 0 {
		return nil, err
	}
	if text[0] != '{' {
		return nil, refuse(http.StatusBadRequest, "bad_json", "the body must be a JSON object, and it begins with %.20q", text)
	}
	dec := json.NewDecoder(bytes.NewReader(text))
	if unknown == strict {
		dec.DisallowUnknownFields()
	}
	if err := dec.Decode(into); err != nil {
		return nil, badJSON(err)
	}
	if dec.InputOffset() < int64(len(text)) {
		return nil, refuse(http.StatusBadRequest, "bad_json", "the body goes on after its JSON object, at byte %d", dec.InputOffset())
	}
	return text, nil
}

func badJSON(err error) error {
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		want := wrong.Type.Kind().String()
		if want == "map" {
			want = "object"
		}
		return badRequest("%.100q must be a JSON %s, not %.40s", wrong.Field, want, wrong.Value)
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return refuse(http.StatusBadRequest, "bad_json", "the body is not JSON: %v, at byte %d", err, syntax.Offset)
	}
	if field, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
		return badRequest("the body has an unknown field %.100s; see /openapi.yaml for the fields", field)
	}
	return refuse(http.StatusBadRequest, "bad_json", "the body is not JSON: %v", err)
}

// present treats a JSON null like a missing field.
func present(value json.RawMessage) json.RawMessage {
	if string(value) == "null" {
		return nil
	}
	return value
}

// compact makes JSON that differs only in white space equal.
func compact(value json.RawMessage) []byte {
	var out bytes.Buffer
	if json.Compact(&out, value) != nil {
		return value
	}
	return out.Bytes()
}
