package e2e

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// noise is an event of 64 KiB that compresses poorly.
func noise() string {
	data := make([]byte, 32<<10)
	_, _ = rand.Read(data) // never fails
	return `"` + hex.EncodeToString(data) + `"`
}

// fill is how much of --max-store is used.
func (s *site) fill(g *rig.Server) float64 {
	s.t.Helper()
	var health struct {
		Streams []struct {
			Name     string  `json:"name"`
			Bytes    float64 `json:"bytes"`
			MaxBytes float64 `json:"max_bytes"`
		} `json:"streams"`
	}
	s.check(g.Get(s.ctx, "/v1/health", &health))
	var fill float64
	for _, stream := range health.Streams {
		fill += stream.Bytes / stream.MaxBytes
	}
	return fill
}

func TestFullStoreRefusesNewRunsAndLetsRunningOnesEnd(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0, "--max-store", "16MiB", "--shards", "1")
	g := s.serve()
	modest, greedy, bystander := s.start(g, "modest"), s.start(g, "greedy"), s.start(g, "bystander")
	modest.send("1")
	s.post(g, "/v1/runs", rig.Object{"id": "filler"})

	for s.fill(g) < 0.86 {
		for range 5 { // about a fiftieth of it
			s.post(g, "/v1/runs/filler/events", noise())
		}
	}
	// A gateway's idea of the fill may be a moment old.
	var refusal *rig.Reply
	eventually(t, func() (err error) {
		if refusal, err = g.Do(s.ctx, http.MethodPost, "/v1/runs", rig.Object{}); err == nil && refusal.Status == http.StatusCreated {
			err = errors.New("starts are still accepted")
		}
		return err
	})
	if refusal.Status != http.StatusInsufficientStorage || refusal.Code() != "store_full" || !strings.Contains(string(refusal.Body), "--max-store") {
		t.Fatalf("the start was refused with %v, want 507 store_full naming --max-store", refusal)
	}

	modest.send("2")
	modest.finish()
	s.watch(g, "modest").expectLast(counted(2)...)

	for sent := 0; sent < 128<<20 && greedy.Send(noise()); {
		sent += 64 << 10
	}
	if run := s.wantEnd(g, "greedy", "failed/run_too_large"); !strings.Contains(run.Error, "full") {
		t.Errorf("the error %q does not say that the store is full", run.Error)
	}
	// Even now there is room for an end.
	bystander.finish()
	s.waitRun(g, "bystander", rig.Run.Ended)
	s.post(g, "/v1/runs/filler/cancel", nil)
	s.wantEnd(g, "filler", "cancelled/requested")
	s.watch(g, "modest").expectLast(counted(2)...)

	for _, id := range []string{"filler", "greedy"} {
		reply, err := g.Do(s.ctx, http.MethodDelete, rig.RunPath(id), nil)
		s.check(err)
		s.check(reply.Decode(nil))
	}
	eventually(t, func() error { return g.Post(s.ctx, "/v1/runs", proxied("after", counting{To: 3}), nil) })
	s.watch(g, "after").expectLast(counted(3)...)
}

func TestStartingAGatewayDeletesNothingByAccident(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	first := s.gateway("--retention", "30d", "--max-store", "50GiB")
	s.post(first, "/v1/runs", rig.Object{"id": "r"})
	js := s.cliJetStream(s.nats.URL())
	want := func(kept time.Duration) {
		t.Helper()
		if c := s.cliStream(js, "REJOIN_RUNS_0").Config; c.MaxAge != kept || c.Metadata["rejoin.max_store"] != fmt.Sprint(50<<30) {
			t.Fatalf("runs are kept for %s, not %s, with %v", c.MaxAge, kept, c.Metadata)
		}
	}
	s.gateway()
	want(722 * time.Hour)

	for _, mistake := range [][]string{
		{"gateway", "--jwt-secret", "short"},
		{"gateway", "--webhook", "http://127.0.0.1:9/", "--webhook-secret", "whsec_!"},
		{"serve", "--backend", strings.Repeat("n", 65) + "=http://127.0.0.1:9/"},
		{"gateway", "--max-store", "10"},
		{"gateway", "--max-store", "500TB"},
	} {
		s.cli(append(mistake, "--nats", s.nats.URL(), "--secret", rig.Secret, "--listen", s.cliFreeAddr(), "--retention", "1s")...).fails(mistake[1][2:])
		want(722 * time.Hour)
	}

	s.cliFile("rejoin.yaml", "backend:\n  ai:\n    url: "+s.backendURL+"\n    max-run-time: 12h\n")
	s.gateway()
	want(732 * time.Hour)
	s.cliLogged(s.gateway("--retention", "1h").Process, `WARN.*--retention .* shorter`)
	want(13 * time.Hour)

	s.post(first, "/v1/runs/r/events", `"`+strings.Repeat("x", 2<<20)+`"`)
	s.cliLogged(s.gateway("--max-store", "1MiB").Process, `WARN.*too full for new runs; raise --max-store`)
	s.cli("doctor", "--nats", s.nats.URL()).fails(`^failure +storage`, `--max-store`)
	s.waitStored(first, "r", 1)
}
