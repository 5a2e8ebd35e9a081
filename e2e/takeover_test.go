package e2e

import (
	"fmt"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

func (s *site) wantAttempt(c *call, attempt int, checkpoint string) {
	s.t.Helper()
	if c.Attempt != attempt || string(c.Checkpoint) != checkpoint {
		s.t.Fatalf("the backend got attempt %d with checkpoint %q, want %d with %q", c.Attempt, c.Checkpoint, attempt, checkpoint)
	}
}

func (s *site) crash(p *rig.Server) {
	s.t.Helper()
	p.Kill()
	s.check(p.Start(s.ctx))
}

func TestTakeoverRewindsToTheCheckpoint(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, "--lease", shortLease)
	g, p := s.gateway(), s.producer()
	first := s.start(g, "r")
	first.send("A")
	first.Save(`{"after":"A"}`)
	first.send("B")
	reader, rawReader := s.watch(g, "r").expect("A", "B"), s.watchRaw(g, "r").expect("A", "B")

	s.crash(p)
	second := s.nextCall()
	s.wantAttempt(second, 2, `{"after":"A"}`)
	second.send("C")
	second.finish()

	all := reader.expectLast("rewind:1", "C", "end:completed")
	s.watch(g, "r").expectLast(all.words()...)
	s.watchRaw(g, "r").expectLast("A", "C")
	// The raw view cannot take B back, so its reader must be failed.
	_ = rawReader.seen.read(rawReader.stream, -1)
	if rest := rawReader.seen[2:]; len(rest) != 1 || rest[0].Name != "error" {
		t.Errorf("the raw reader that had seen B then got %v, want only an error", rest)
	}
}

func TestRecoveryModes(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		name, mode, before string
		// What the second request carries, and what follows A and B.
		checkpoint, lastEventID string
		rest                    []string
	}{
		{
			name: "a backend with no checkpoint is never asked twice", mode: "checkpoint",
			before: "data: A\n\ndata: B\n\n", rest: []string{"end:failed/producer_lost"},
		},
		{
			name: "last-event-id goes on from the backend's own id", mode: "last-event-id",
			before: "id: a1\ndata: A\n\nid: b2\ndata: B\n\n", lastEventID: "b2", rest: []string{"C", "end:completed"},
		},
		{
			name: "restart voids everything", mode: "restart",
			before: "data: A\n\ndata: B\n\n", rest: []string{"rewind:0", "C", "end:completed"},
		},
		{
			name: "restart uses a checkpoint if there is one", mode: "restart",
			before: "data: A\n\nevent: rejoin.checkpoint\ndata: 1\n\ndata: B\n\n", checkpoint: "1", rest: []string{"rewind:1", "C", "end:completed"},
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 1, "--lease", shortLease)
			s.setRecovery(tc.mode)
			g, p := s.gateway(), s.producer()
			s.start(g, "r").Write(tc.before)
			reader := s.watch(g, "r").expect("A", "B")

			s.crash(p)
			calls := 1
			if len(tc.rest) > 1 {
				calls++
				second := s.nextCall()
				s.wantAttempt(second, 2, tc.checkpoint)
				if got := second.Request.Header.Get("Last-Event-ID"); got != tc.lastEventID {
					t.Errorf("the backend got Last-Event-ID %q, want %q", got, tc.lastEventID)
				}
				second.send("C")
				second.finish()
			}
			reader.expectLast(tc.rest...)
			s.wantCalls("r", calls)
		})
	}
}

func TestRunOutOfAttemptsFailsAndCanBeRetried(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, "--lease", shortLease, "--max-attempts", "2")
	g, p := s.gateway(), s.producer()
	first := s.start(g, "r")
	first.send("A")
	first.Save("1")
	first.send("void")
	reader := s.watch(g, "r").expect("A", "void")

	s.crash(p)
	second := s.nextCall()
	s.wantAttempt(second, 2, "1")
	second.send("B")
	second.Save("2")
	second.send("unsaved")
	reader.expect("rewind:1", "B", "unsaved")

	s.crash(p)
	reader.expectLast("end:failed/producer_lost")
	s.wantCalls("r", 2)

	for range 2 { // the second is a repeat
		if run := s.post(g, "/v1/runs/r/retry", rig.Object{"id": "again"}); run.ID != "again" || run.RetryOf != "r" {
			t.Fatalf("the retry is %+v", run)
		}
	}
	third := s.nextCall()
	s.wantAttempt(third, 1, "2")
	third.send("C")
	third.finish()
	s.watch(g, "again").expectLast("A", "B", "C", "end:completed")
	s.wantCalls("again", 1)
	s.wantEnd(g, "r", "failed/producer_lost")

	reply, err := g.Do(s.ctx, http.MethodPost, "/v1/runs/again/retry", rig.Object{})
	s.check(err)
	if reply.Status != http.StatusConflict {
		t.Errorf("retrying a completed run: %v, want 409", reply)
	}
}

func TestProducerThatWakesAfterATakeoverIsLockedOut(t *testing.T) {
	t.Parallel()
	for _, nodes := range []int{1, 3} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, nodes, "--lease", shortLease)
			g, sleeper := s.gateway(), s.producer()
			first := s.start(g, "r")
			first.send("A")
			first.Save("1")
			first.send("B")
			reader := s.watch(g, "r").expect("A", "B")

			sleeper.Pause()
			s.producer()
			second := s.nextCall()
			second.send("C")
			reader.expect("rewind:1", "C")
			first.send("stale")
			sleeper.Resume()
			s.wantHangUp(first)
			s.waitMetric(sleeper, "rejoin_producer_runs", equals(0))

			second.send("D")
			second.finish()
			all := reader.expectLast("D", "end:completed")
			s.watch(g, "r").expectLast(all.words()...)
			s.wantCalls("r", 2)
		})
	}
}

func TestHealthyRunsOutliveANATSOutageLongerThanTheLease(t *testing.T) {
	t.Parallel()
	const runs, events = 20, 200
	s := newSite(t, 1, "--lease", shortLease)
	g := s.gateway()
	s.producer()
	s.producer()
	// With no checkpoints, a mistaken takeover would fail a run.
	readers := make([]*viewer, runs)
	for i := range readers {
		s.post(g, "/v1/runs", proxied(fmt.Sprint("r", i), counting{To: events, Pause: 30 * time.Millisecond}))
		readers[i] = s.watch(g, fmt.Sprint("r", i)).expect("1")
	}
	quiet := s.start(g, "quiet")
	quiet.send("1")
	s.waitStored(g, "quiet", 1)

	s.nats.Kill()
	rig.Sleep(s.ctx, 5*time.Second)
	s.check(s.nats.Start(s.ctx))

	for i, reader := range readers {
		id := fmt.Sprint("r", i)
		s.check(reader.seen.follow(s.ctx, id, g))
		s.check(reader.seen.differsFrom(counted(events)...))
		s.wantCalls(id, 1)
	}
	quiet.finish()
	s.wantEnd(g, "quiet", "completed")
}

func TestPushedRunEndsWhenItsWriterVanishes(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, "--idle-timeout", "3s", "--lease", shortLease)
	a, b := s.gateway(), s.gateway()
	s.producer()
	s.post(a, "/v1/runs", rig.Object{"id": "r"})
	body, upload := io.Pipe()
	result := make(chan error, 1)
	go func() {
		result <- a.Post(s.ctx, "/v1/runs/r/events?end=true", body, nil, "Content-Type", "application/x-ndjson")
	}()
	_, err := io.WriteString(upload, "1\n2\n{\"cut\":")
	s.check(err)
	reader := s.watch(b, "r").expect("1", "2")

	// The writer goes, and so does the gateway that took its run.
	_ = upload.CloseWithError(io.ErrUnexpectedEOF)
	if err := <-result; err == nil {
		t.Error("a broken upload was acknowledged")
	}
	a.Kill()
	reader.expectLast("end:failed/stalled")
}
