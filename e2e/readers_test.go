package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

func TestStalledReadersCostNoMemoryAndHoldNobodyUp(t *testing.T) {
	t.Parallel()
	const (
		eventSize = 50_000
		rounds    = 50
		perRound  = 20 // 1 MB
	)
	s := newSite(t, 1)
	metricsAddr, err := s.FreeAddr()
	s.check(err)
	patient := s.gateway("--write-timeout", "10m", "--metrics-listen", metricsAddr, "--pprof")
	strict := s.gateway("--write-timeout", "1s")
	s.producer()
	inside := rig.NewClient("http://" + metricsAddr)
	liveHeap := func() float64 {
		s.check(inside.Get(s.ctx, "/debug/pprof/heap?gc=1", nil))
		bytes, err := inside.Metric(s.ctx, "go_memstats_heap_alloc_bytes")
		s.check(err)
		return bytes
	}

	backend := s.start(patient, "r")
	eager := s.watch(patient, "r").live()
	stalled, dropped := s.watch(patient, "r").live(), s.watch(strict, "r").live()
	var want []string
	var early float64
	for round := range rounds {
		for range perRound {
			want = append(want, fmt.Sprintf("%04d", len(want))+strings.Repeat("x", eventSize))
			backend.send(want[len(want)-1])
		}
		// The next round is sent only once this one has passed the stalled readers by.
		s.check(eager.seen.read(eager.stream, perRound))
		if round == 14 { // the sockets' buffers are full by now
			early = liveHeap()
		}
	}
	late := liveHeap()
	t.Logf("live heap: %.1f MB after 15 MB of events, %.1f MB after 50 MB", early/1e6, late/1e6)
	if late-early > 10e6 {
		t.Error("the heap grew with the stalled reader's backlog")
	}
	backend.finish()
	want = append(want, "end:completed")
	s.check(eager.seen.read(eager.stream, 1))
	s.check(eager.seen.differsFrom(want...))
	stalled.expectLast(want...)

	s.waitMetric(strict, "rejoin_slow_reader_closes_total", above(0))
	if err := dropped.seen.read(dropped.stream, -1); dropped.seen.ended() {
		t.Fatalf("the write time-out did not close the reader: %v", err)
	}
	s.check(dropped.seen.follow(s.ctx, "r", patient))
	s.check(dropped.seen.differsFrom(want...))
}

// consumers counts the consumers that readers make.
func (s *site) consumers() (int, error) {
	streams, err := s.nats.Nodes[0].Streams(s.ctx, "REJOIN_")
	if err == nil && len(streams) == 0 {
		err = errors.New("NATS lists none of rejoin's streams")
	}
	total := 0
	for _, stream := range streams {
		if stream.Name != "REJOIN_JOBS" && stream.Name != "REJOIN_NOTICES" {
			total += stream.State.Consumers
		}
	}
	return total, err
}

func (s *site) wantNoConsumers() {
	s.t.Helper()
	eventually(s.t, func() error {
		n, err := s.consumers()
		if n > 0 {
			err = fmt.Errorf("%d consumers are left", n)
		}
		return err
	})
}

func TestReconnectStormKeepsConsumersBounded(t *testing.T) {
	t.Parallel()
	const readers, reconnects = 500, 20
	s := newSite(t, 1)
	gateways := []*rig.Server{s.gateway(), s.gateway()}
	s.producer()
	backend := s.start(gateways[0], "r")
	want := counted(reconnects + 1)[:reconnects+1]
	for i, word := range want { // a record each
		backend.send(word)
		s.waitStored(gateways[0], "r", i+1)
	}

	var storm errgroup.Group
	for reader := range readers {
		storm.Go(func() error {
			var seen transcript
			for i := reader; len(seen) < len(want); i++ {
				stream, err := gateways[i%2].Events(s.ctx, "r", seen.cursor())
				if err != nil {
					return err
				}
				_ = seen.read(stream, 1) // a close is one more reconnect
				stream.Close()
			}
			return seen.differsFrom(want...)
		})
	}
	done := make(chan error, 1)
	go func() { done <- storm.Wait() }()
	peak := 0
	for len(done) == 0 && rig.Sleep(s.ctx, patience/1000) {
		n, err := s.consumers()
		s.check(err)
		peak = max(peak, n)
	}
	s.check(<-done)
	t.Logf("at most %d consumers were seen", peak)
	if peak > readers/2 {
		t.Errorf("%d consumers at once for %d readers", peak, readers)
	}
	s.wantNoConsumers()
}

func TestEndedRunsAndDepartedReadersLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	a, b, p := s.gateway(), s.gateway(), s.producer()
	work := func(name string) {
		backend := s.start(a, name+"-cancelled")
		backend.send("1")
		s.watch(a, name+"-cancelled").expect("1").stream.Close()
		s.watchRaw(b, name+"-cancelled").expect("1").stream.Close()
		s.post(b, rig.RunPath(name+"-cancelled")+"/cancel", nil)
		backend.finish()

		s.post(b, "/v1/runs", proxied(name+"-completed", counting{To: 20, SaveEvery: 5}))
		s.watch(a, name+"-completed").expectLast(counted(20)...)

		s.post(a, "/v1/runs", rig.Object{"id": name + "-pushed", "thread": name})
		thread, err := b.Open(s.ctx, http.MethodGet, "/v1/threads/"+name+"/events", nil)
		s.check(err)
		defer thread.Close()
		s.post(a, rig.RunPath(name+"-pushed")+"/events?end=true", "1")
		for seen := (transcript{}); !seen.ended(); {
			s.check(seen.read(thread, 1))
		}
	}
	servers := []*rig.Server{a, b, p}
	goroutines := func(server *rig.Server) float64 {
		server.HTTP.CloseIdleConnections()
		return s.metric(server, "go_goroutines")
	}

	idleSubscriptions := s.metric(a, "rejoin_subscriptions")
	work("warm-up")
	var before []float64
	for _, server := range servers {
		before = append(before, goroutines(server))
	}
	// A leak of one goroutine in any path outgrows the allowance for pools and timers.
	const rounds, allowance = 30, 10
	for i := range rounds {
		work(fmt.Sprint("round-", i))
	}
	for i, server := range servers {
		eventually(t, func() error {
			if now := goroutines(server); now > before[i]+allowance {
				return fmt.Errorf("%s went from %g goroutines to %g", server.Name, before[i], now)
			}
			return nil
		})
	}
	for _, g := range []*rig.Server{a, b} {
		s.waitMetric(g, "rejoin_readers", equals(0))
		s.waitMetric(g, "rejoin_subscriptions", equals(idleSubscriptions))
	}
	s.waitMetric(p, "rejoin_producer_runs", equals(0))
	s.wantNoConsumers()
}
