package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// transcript is the events with ids that a reader got, in order.
type transcript []rig.Event

func (tr transcript) cursor() string {
	if len(tr) == 0 {
		return ""
	}
	return tr[len(tr)-1].ID
}

func (tr transcript) ended() bool { return len(tr) > 0 && tr[len(tr)-1].Name == "rejoin.end" }

// words gives each event's data, but "end:OUTCOME" for an end and "rewind:N" for
// a rewind to the Nth entry (0 for the very start).
func (tr transcript) words() []string {
	words := make([]string, len(tr))
	for i, event := range tr {
		var fields struct {
			rig.Run
			To string `json:"to"`
		}
		switch event.Name {
		case "rejoin.end":
			_ = json.Unmarshal([]byte(event.Data), &fields) // bad data gives a word that matches nothing
			words[i] = "end:" + outcome(fields.Run)
		case "rejoin.rewind":
			_ = json.Unmarshal([]byte(event.Data), &fields)
			at := slices.IndexFunc(tr, func(e rig.Event) bool { return e.ID == fields.To })
			words[i] = "rewind:" + strconv.Itoa(at+1)
			if at < 0 && fields.To != "0" {
				words[i] = "rewind to an unknown id: " + event.Data
			}
		default:
			words[i] = event.Data
		}
	}
	return words
}

func (tr transcript) differsFrom(want ...string) error {
	got := tr.words()
	if slices.Equal(got, want) {
		return nil
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	return fmt.Errorf("got %d events, want %d; after the first %d came %.200q, want %.200q",
		len(got), len(want), at, got[at:min(len(got), at+5)], want[at:min(len(want), at+5)])
}

// read appends up to n events, or with a negative n all until the stream stops.
func (tr *transcript) read(stream *rig.Stream, n int) error {
	for n != 0 {
		event, err := stream.Next()
		if err != nil {
			return err
		}
		if event.Name != "rejoin.live" {
			*tr = append(*tr, event)
			n--
		}
	}
	return nil
}

// follow reads to the end as an EventSource behind a load balancer would: it
// moves on to the next gateway whenever the connection is lost, and gives up on
// any HTTP error.
func (tr *transcript) follow(ctx context.Context, id string, gateways ...*rig.Server) error {
	for i := 0; !tr.ended(); i++ {
		stream, err := gateways[i%len(gateways)].Events(ctx, id, tr.cursor())
		if _, refused := errors.AsType[rig.StatusError](err); refused {
			return fmt.Errorf("%s after %q: %w", id, tr.cursor(), err)
		}
		if err == nil {
			err = tr.read(stream, -1)
			stream.Close()
		}
		if !tr.ended() && !rig.Sleep(ctx, 50*time.Millisecond) {
			return fmt.Errorf("%s has no end after %d events: %w", id, len(*tr), err)
		}
	}
	return nil
}

// counted is the words of a completed counting run.
func counted(to int) []string {
	words := make([]string, to, to+1)
	for i := range words {
		words[i] = strconv.Itoa(i + 1)
	}
	return append(words, "end:completed")
}

// viewer is one connection to the event view.
type viewer struct {
	s      *site
	stream *rig.Stream
	seen   transcript
}

func (s *site) watch(g *rig.Server, id string) *viewer {
	s.t.Helper()
	stream, err := g.Events(s.ctx, id, "")
	s.check(err)
	s.t.Cleanup(stream.Close)
	return &viewer{s: s, stream: stream}
}

// live waits until the history, which it keeps, is done.
func (v *viewer) live() *viewer {
	v.s.t.Helper()
	for {
		event, err := v.stream.Next()
		v.s.check(err)
		if event.Name == "rejoin.live" {
			return v
		}
		v.seen = append(v.seen, event)
	}
}

// expect reads the next words.
func (v *viewer) expect(words ...string) *viewer {
	v.s.t.Helper()
	want := append(v.seen.words(), words...)
	err := v.seen.read(v.stream, len(words))
	v.s.check(errors.Join(v.seen.differsFrom(want...), err))
	return v
}

// expectLast reads the next words and then a clean EOF.
func (v *viewer) expectLast(words ...string) transcript {
	v.s.t.Helper()
	want := append(v.seen.words(), words...)
	err := v.seen.read(v.stream, -1)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	v.s.check(errors.Join(v.seen.differsFrom(want...), err))
	return v.seen
}

func (s *site) watchRaw(g *rig.Server, id string) *viewer {
	s.t.Helper()
	stream, err := g.Open(s.ctx, http.MethodGet, rig.RunPath(id)+"/stream", nil)
	s.check(err)
	s.t.Cleanup(stream.Close)
	return &viewer{s: s, stream: stream}
}
