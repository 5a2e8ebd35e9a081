package producer

import (
	"compress/gzip"
	"compress/zlib"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

const (
	readSize     = 8 << 10
	maxErrorBody = 256 << 10
	maxExcerpt   = 1000
	// lingerAfterEnd is how long a backend may keep its connection once its end marker has come.
	lingerAfterEnd = time.Second
)

// relay copies one backend response into its run.
type relay struct {
	*proxy
	run    *Run
	hangUp func()
	body   []byte        // of the request, until the first checkpoint has been tried on it
	head   *streams.Head // the latest stored, by this attempt or an earlier one

	decoder      *wire.Decoder
	repeats      int // events to come that an earlier attempt stored
	unresumable  bool
	resumeProven bool
}

func successful(status int) bool { return status >= 200 && status < 300 }

func (r *relay) copy(resp *http.Response) error {
	body, err := decompress(resp)
	if err != nil {
		return err
	}
	w := r.run.writer
	head := &streams.Head{Status: resp.StatusCode, Header: relayed(resp.Header)}
	if !successful(head.Status) {
		head.Body, _ = io.ReadAll(io.LimitReader(body, maxErrorBody)) // the status tells enough without it
		if r.head == nil {                                            // else readers have an earlier 200
			if err := w.Head(*head); err != nil {
				return err
			}
		}
		return &failure{refusal(head)}
	}

	dialect := r.dialect
	// A response that continues another begins in the middle, where there is nothing to detect.
	if r.head != nil && r.head.Dialect != "" && w.Run().Events > 0 {
		dialect = wire.Dialect(r.head.Dialect)
	}
	if r.Recovery == recoverLastEventID && r.run.progress.BackendID != "" {
		r.repeats = r.run.progress.Since
	}
	r.decoder = wire.NewDecoder(dialect, resp.Header, int(w.Limits().MaxEventSize))
	if r.head == nil {
		r.head, head.Dialect = head, string(r.decoder.Dialect())
		if err := w.Head(*head); err != nil {
			return err
		}
	}
	return judge(r.read(body))
}

func (r *relay) read(body io.Reader) error {
	buf, emit := make([]byte, readSize), r.emit
	var linger *time.Timer
	for {
		n, readErr := body.Read(buf)
		if err := r.decoder.Feed(buf[:n], emit); err != nil {
			return err
		}
		if readErr == io.EOF {
			return r.decoder.Close(emit)
		}
		if readErr != nil && r.decoder.Finished() {
			return nil
		}
		if readErr != nil {
			return fmt.Errorf("%w: the connection to backend %q broke: %w", wire.ErrTruncated, r.Name, readErr)
		}
		r.run.writer.Pace()
		if linger == nil && r.decoder.Finished() {
			linger = time.AfterFunc(lingerAfterEnd, r.hangUp)
			defer linger.Stop()
		}
	}
}

func (r *relay) emit(e wire.Event) error {
	if e.Name == wire.CheckpointEvent {
		return r.checkpoint(e.Data)
	}
	w := r.run.writer
	if dialect := string(r.decoder.Dialect()); dialect != r.head.Dialect {
		r.head.Dialect = dialect
		if err := w.Head(*r.head); err != nil {
			return err
		}
	}
	if r.repeats > 0 && e.ID == "" {
		r.repeats--
		return nil
	}
	if r.repeats = 0; r.Recovery != recoverLastEventID {
		e.ID = ""
	}
	return w.Append(streams.Event{Name: e.Name, Data: e.Data}, e.ID)
}

func (r *relay) checkpoint(data []byte) error {
	if !json.Valid(data) {
		return fmt.Errorf("backend %q sent a %s event whose data is not JSON", r.Name, wire.CheckpointEvent)
	}
	if !r.resumeProven {
		// A checkpoint goes back in the request's body, so it is of no use if that is not a JSON object.
		_, err := withCheckpoint(r.body, data)
		r.resumeProven, r.unresumable, r.body = true, err != nil, nil
	}
	if r.unresumable || r.Recovery == recoverLastEventID || r.decoder.Finished() {
		return nil
	}
	return r.run.save(data)
}

// judge names the reason for what stopped a response.
func judge(err error) error {
	if told, ok := errors.AsType[*wire.BackendError](err); ok {
		end := fail(streams.BackendError, "%s", told.Message)
		end.Told = true
		return &failure{end}
	}
	switch {
	case errors.Is(err, wire.ErrTruncated):
		return &failure{fail(streams.Truncated, "%v", err)}
	case errors.Is(err, wire.ErrTooLarge):
		return &failure{fail(streams.EventTooLarge, "%v (--max-event-size)", err)}
	}
	return err
}

// refusal is the end of a run whose backend did not answer 2xx.
func refusal(head *streams.Head) *streams.End {
	text := fmt.Sprintf("the backend answered %d %s", head.Status, http.StatusText(head.Status))
	if head.Status >= 300 && head.Status < 400 {
		text += "; redirects are not followed, so give --backend the final URL"
	}
	var body struct{ Error struct{ Message string } }
	excerpt := strings.TrimSpace(string(head.Body[:min(len(head.Body), maxExcerpt)]))
	if json.Unmarshal(head.Body, &body) == nil && body.Error.Message != "" {
		excerpt = body.Error.Message
	}
	if excerpt != "" {
		text += ": " + strings.ToValidUTF8(excerpt, "")
	}
	return fail(streams.BackendError, "%s", text)
}

// decompress copes with a backend that compresses though it was asked not to.
func decompress(resp *http.Response) (io.Reader, error) {
	switch encoding := strings.ToLower(resp.Header.Get("Content-Encoding")); encoding {
	case "", "identity":
		return resp.Body, nil
	case "gzip", "x-gzip":
		return gzip.NewReader(resp.Body)
	case "deflate":
		return zlib.NewReader(resp.Body)
	default:
		return nil, fmt.Errorf("the backend's response is compressed as %.40q; only gzip and deflate can be read", encoding)
	}
}

// relayed keeps the headers that are about the answer, and not about the backend's own site.
func relayed(h http.Header) http.Header {
	h = wire.EndToEnd(h)
	for name := range h {
		switch name {
		case "Content-Encoding", "Date", "Server", "Set-Cookie", "Location", "Refresh", "Cache-Control", "Etag", "Expires", "Vary",
			"Alt-Svc", "Strict-Transport-Security", "Content-Security-Policy", "Clear-Site-Data", "Www-Authenticate":
			delete(h, name)
		}
		if strings.HasPrefix(name, "Access-Control-") || strings.HasPrefix(name, "Rejoin-") || strings.HasPrefix(name, "X-Accel-") {
			delete(h, name)
		}
	}
	return h
}
