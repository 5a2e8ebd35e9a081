package wire_test

import (
	"errors"
	"flag"
	"net/http"
	"os"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

const (
	sse    = "text/event-stream"
	ndjson = "application/x-ndjson"
)

// TestMain fixes the seed of the property tests. -rapid.seed=0 picks a new one.
func TestMain(m *testing.M) {
	if err := errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "500"), flag.Set("rapid.nofailfile", "true")); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

type event struct{ name, data, id string }

type result struct {
	events  []event
	dialect wire.Dialect
	outcome string // "", "truncated", "too large", or "error: " and the message
	untold  bool   // the error is in a form that the dialect's clients would pass over
}

type feeder interface {
	Feed(p []byte, emit func(wire.Event) error) error
	Close(emit func(wire.Event) error) error
}

// reply is a Decoder whose body ends cleanly, unless cut is set.
type reply struct {
	*wire.Decoder
	cut error
}

func (r reply) Close(emit func(wire.Event) error) error { return r.Decoder.Close(r.cut, emit) }

func newDecoder(contentType string, maxEvent int) reply {
	return reply{Decoder: wire.NewDecoder("", wire.Expectation{}, http.Header{"Content-Type": {contentType}}, maxEvent)}
}

// read feeds f each of reads and then EOF.
func read(f feeder, reads ...string) result {
	var r result
	emit := func(e wire.Event) error {
		r.events = append(r.events, event{e.Name, string(e.Data), e.ID})
		return nil
	}
	var err error
	for i := 0; i < len(reads) && err == nil; i++ {
		buffer := []byte(reads[i])
		err = f.Feed(buffer, emit)
		clear(buffer) // as a caller that reuses its buffer would
	}
	if err == nil {
		err = f.Close(emit)
	}
	if d, ok := f.(reply); ok {
		r.dialect = d.Dialect()
	}
	backend, isBackend := errors.AsType[*wire.BackendError](err)
	switch {
	case isBackend:
		r.outcome, r.untold = "error: "+backend.Message, !backend.Told
	case errors.Is(err, wire.ErrResumable):
		r.outcome = "resumable"
	case errors.Is(err, wire.ErrTruncated):
		r.outcome = "truncated"
	case errors.Is(err, wire.ErrTooLarge):
		r.outcome = "too large"
	case err != nil:
		r.outcome = err.Error()
	}
	return r
}

// split cuts s into reads of the given sizes, and one more of what is left.
func split(s string, sizes []byte) []string {
	var reads []string
	for _, size := range sizes {
		n := min(int(size), len(s))
		reads, s = append(reads, s[:n]), s[n:]
	}
	return append(reads, s)
}

func data(values ...string) []event {
	var events []event
	for _, value := range values {
		events = append(events, event{data: value})
	}
	return events
}

func frames(values ...string) string {
	var s string
	for _, value := range values {
		s += "data: " + value + "\n\n"
	}
	return s
}

func typed(kind, rest string) string {
	return "event: " + kind + "\n" + frames(`{"type":"`+kind+`"`+rest+`}`)
}
