package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptrace"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

func TestCancelOnAnotherGatewayClosesTheBackendConnection(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	a, b := s.gateway(), s.gateway()
	s.producer()
	backend := s.start(a, "r")
	backend.send("1", "2", "3")
	reader := s.watch(a, "r").expect("1", "2", "3")

	first, second := s.post(b, "/v1/runs/r/cancel", nil), s.post(b, "/v1/runs/r/cancel", nil)
	if outcome(first) != "cancelled/requested" || first != second {
		t.Errorf("the cancels replied %+v and %+v", first, second)
	}
	s.wantHangUp(backend)
	live := reader.expectLast("end:cancelled/requested")
	if replay := s.watch(b, "r").expectLast(live.words()...); !slices.Equal(live, replay) {
		t.Errorf("live: %v\nreplay: %v", live, replay)
	}
}

func TestCancelRacingCompletionGivesOneEnd(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	a, b := s.gateway(), s.gateway()
	s.producer()
	outcomes := map[string]int{}
	for i := range 40 {
		id := fmt.Sprint("r", i)
		backend := s.start(a, id)
		backend.send("1")
		reader := s.watch(a, id).expect("1")

		var race errgroup.Group
		var replies [2]rig.Run
		for j := range replies {
			race.Go(func() error { return b.Post(s.ctx, rig.RunPath(id)+"/cancel", nil, &replies[j]) })
		}
		// The offset sweeps the completion across the cancel's way to the producer.
		time.AfterFunc(time.Duration(i)*100*time.Microsecond, backend.finish)
		s.check(race.Wait())

		end := outcome(replies[0])
		if !replies[0].Ended() || replies[0] != replies[1] || replies[0].Status == "failed" {
			t.Fatalf("the cancels replied %+v", replies)
		}
		reader.expectLast("end:" + end)
		s.watch(b, id).expectLast("1", "end:"+end)
		s.wantEnd(a, id, end)
		outcomes[end]++
	}
	t.Log(outcomes)
}

func TestCancelThatOvertakesItsStartWins(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	a, b := s.gateway(), s.gateway()
	s.producer("--max-runs", "1")
	reply, err := b.Do(s.ctx, http.MethodPost, "/v1/runs/r1/cancel", nil)
	s.check(err)
	if reply.Status != http.StatusAccepted {
		t.Fatalf("the early cancel got %v, want 202", reply)
	}
	if run := s.post(a, "/v1/runs", proxied("r1", counting{To: 1})); run.Status != "cancelled" {
		t.Errorf("the start replied %+v", run)
	}
	s.watch(a, "r1").expectLast("end:cancelled/requested")

	// The producer works in order, so r1 has had its turn once r2 is done.
	s.post(a, "/v1/runs", proxied("r2", counting{To: 1}))
	s.wantEnd(a, "r2", "completed")
	s.wantCalls("r1", 0)
}

func TestCancelEndsARunWhoseProducerDoesNotAnswer(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	g, p := s.gateway(), s.producer()
	backend := s.start(g, "r")
	backend.send("1")
	reader := s.watch(g, "r").expect("1")

	p.Pause()
	s.post(g, "/v1/runs/r/cancel", nil)
	reader.expectLast("end:cancelled/requested")
	backend.send("late")
	p.Resume()
	s.wantHangUp(backend)
	s.waitMetric(p, "rejoin_producer_runs", equals(0))
	s.watch(g, "r").expectLast("1", "end:cancelled/requested")
}

func TestCancelAnswersBesideTenStreamsOnOneHTTP2Connection(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve()
	transport := &http.Transport{Protocols: new(http.Protocols), MaxConnsPerHost: 1}
	transport.Protocols.SetUnencryptedHTTP2(true)
	defer transport.CloseIdleConnections()
	g.HTTP = &http.Client{Transport: transport}
	connections := map[string]bool{}
	s.ctx = httptrace.WithClientTrace(s.ctx, &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) { connections[info.Conn.LocalAddr().String()] = true },
	})

	var readers []*viewer
	var backends []*call
	for i := range 10 {
		id := fmt.Sprint("r", i)
		backends = append(backends, s.start(g, id))
		backends[i].send("1")
		readers = append(readers, s.watch(g, id).expect("1"))
	}
	// No stream can end before this is answered, so it cannot have queued behind one.
	s.post(g, "/v1/runs/r0/cancel", nil)
	readers[0].expectLast("end:cancelled/requested")
	for i := 1; i < 10; i++ {
		backends[i].finish()
		readers[i].expectLast("end:completed")
	}
	if len(connections) != 1 {
		t.Errorf("used %d connections, want 1", len(connections))
	}
}
