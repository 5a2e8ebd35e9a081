package e2e

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"net/http"
	"strings"
	"testing"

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
	s := newSite(t, 0, "--max-store", "64MiB", "--shards", "1")
	g := s.serve()
	modest, greedy, bystander := s.start(g, "modest"), s.start(g, "greedy"), s.start(g, "bystander")
	modest.send("1")
	s.post(g, "/v1/runs", rig.Object{"id": "filler"})

	for s.fill(g) < 0.86 {
		for range 20 { // about a fiftieth of it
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
