package demo_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rejoin-stream/rejoin/internal/demo"
	"github.com/rejoin-stream/rejoin/internal/wire"
)

type answer struct {
	tokens     []string
	checkpoint string // the last one
	saved      int    // tokens before it
	err        error
}

func post(ctx context.Context, body string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	demo.Handler().ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodPost, "/", strings.NewReader(body)))
	return w
}

func ask(ctx context.Context, body string) answer {
	var a answer
	w := post(ctx, body)
	decoder := wire.NewDecoder("", wire.Expectation{}, w.Header(), 1<<20)
	emit := func(e wire.Event) error {
		switch e.Name {
		case wire.CheckpointEvent:
			a.checkpoint, a.saved = string(e.Data), len(a.tokens)
		case "":
			a.tokens = append(a.tokens, string(e.Data))
		}
		return nil
	}
	a.err = errors.Join(decoder.Feed(w.Body.Bytes(), emit), decoder.Close(nil, emit))
	return a
}

func TestDefaultAnswerTakesAboutTwentySeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		a := ask(t.Context(), "")
		if took := time.Since(start); took < 18*time.Second || took > 22*time.Second {
			t.Errorf("took %v of simulated time", took)
		}
		if a.err != nil || a.tokens[0] != `{"text":"This "}` || a.tokens[len(a.tokens)-1] != `{"text":"late. "}` {
			t.Errorf("got %+v", a)
		}
	})
}

func TestResumingAFailedAnswerGivesTheUnbrokenOne(t *testing.T) {
	const body = `{"prompt":"two\nlines","tokens":400,"delay_ms":0`
	whole := ask(t.Context(), body+`}`)
	failed := ask(t.Context(), body+`,"fail_at":60}`)
	if _, ok := errors.AsType[*wire.BackendError](failed.err); !ok || len(failed.tokens) != 60 {
		t.Fatalf("got %d tokens and error %v", len(failed.tokens), failed.err)
	}
	rest := ask(t.Context(), body+`,"fail_at":60,"rejoinCheckpoint":`+failed.checkpoint+`}`)
	if got := slices.Concat(failed.tokens[:failed.saved], rest.tokens); len(got) != 400 || !slices.Equal(got, whole.tokens) {
		t.Errorf("resumed answer differs: %v", got)
	}
}

func TestStopsWhenTheCallerLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 250*time.Millisecond)
		defer cancel()
		if a := ask(ctx, `{}`); len(a.tokens) != 3 {
			t.Errorf("got %d tokens, want 3", len(a.tokens))
		}
	})
}

func TestBadBodiesAreNamed(t *testing.T) {
	for body, want := range map[string]string{
		`{"tokens":2000000}`:               "tokens",
		`{"delay_ms":-5}`:                  "delay_ms",
		`{"fail_at":-1}`:                   "fail_at",
		`{"rejoinCheckpoint":{"next":-1}}`: "rejoinCheckpoint",
		`hello`:                            "must be JSON",
		strings.Repeat(" ", 2<<20):         "at most",
	} {
		if w := post(t.Context(), body); w.Code != http.StatusBadRequest || !strings.Contains(w.Body.String(), want) {
			t.Errorf("%.40q: got %d %s", body, w.Code, w.Body)
		}
	}
}
