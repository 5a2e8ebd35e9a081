package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

func TestRandomReconnectsOnAlternatingGatewaysGiveEachEventOnce(t *testing.T) {
	t.Parallel()
	for _, nodes := range []int{1, 3} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, nodes)
			gateways := []*rig.Server{s.gateway(), s.gateway()}
			s.producer()
			// The paced run is read near its head. The other is packed many events
			// to a record, so its cursors fall inside records.
			s.post(gateways[0], "/v1/runs", proxied("paced", counting{To: 1000, Pause: 2 * time.Millisecond}))
			s.post(gateways[0], "/v1/runs", proxied("packed", counting{To: 1000}))

			var readers errgroup.Group
			for seed, id := range []string{"paced", "paced", "packed", "packed"} {
				readers.Go(func() error {
					random := rand.New(rand.NewPCG(uint64(seed), 0))
					var seen transcript
					for i := seed; !seen.ended(); i++ {
						stream, err := gateways[i%2].Events(s.ctx, id, seen.cursor())
						if err != nil {
							return fmt.Errorf("%s after %q: %w", id, seen.cursor(), err)
						}
						_ = seen.read(stream, random.IntN(40)) // a close is one more reconnect
						stream.Close()
					}
					return seen.differsFrom(counted(1000)...)
				})
			}
			s.check(readers.Wait())
		})
	}
}

func TestRunLongerThanTheRetentionKeepsItsStart(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0, "--retention", "2s", "--max-run-time", "20s")
	g := s.serve()
	backend := s.start(g, "r")
	// Here the passing of time is what is being tested.
	var late *viewer
	for second := 1; second <= 10; second++ {
		backend.send(strconv.Itoa(second))
		rig.Sleep(s.ctx, time.Second)
		if second == 9 {
			late = s.watch(g, "r")
		}
	}
	backend.finish()
	late.expectLast(counted(10)...)
	rig.Sleep(s.ctx, time.Second)
	s.watch(g, "r").expectLast(counted(10)...)
}

func TestReaderGetsAnEndThatCameWhileItsGatewayWasCutOff(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	link, viaLink := s.natsLink()
	cutOff, other := s.gateway(viaLink...), s.gateway()
	s.producer()
	backend := s.start(other, "r")
	reader := s.watch(cutOff, "r").live()
	backend.send("1")
	reader.expect("1")

	link.Cut()
	backend.send("2", "3")
	backend.finish()
	s.wantEnd(other, "r", "completed")
	link.Restore()
	reader.expectLast("2", "3", "end:completed")
}

func TestHeaderCursorBeatsTheQuery(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve()
	s.post(g, "/v1/runs", proxied("r", counting{To: 9}))
	all := s.watch(g, "r").expectLast(counted(9)...)
	for header, from := range map[string]int{"": 3, all[6].ID: 7} {
		stream, err := g.Open(s.ctx, http.MethodGet, "/v1/runs/r/events?lastEventId="+all[2].ID, nil, "Last-Event-ID", header)
		s.check(err)
		(&viewer{s: s, stream: stream}).expectLast(counted(9)[from:]...)
		stream.Close()
	}
}

func TestLostLiveMessagesAreRepaired(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	link, viaLink := s.natsLink()
	var dropAll atomic.Bool
	var dropped atomic.Int64
	link.DropMessages(func(subject string, message []byte) bool {
		drop := strings.HasPrefix(subject, "rejoin.live.") && (dropAll.Load() || bytes.Contains(message, []byte("lost")))
		if drop {
			dropped.Add(1)
		}
		return drop
	})
	lossy, other := s.gateway(viaLink...), s.gateway()
	s.producer()
	backend := s.start(other, "r")
	reader := s.watch(lossy, "r").live()
	backend.send("first")
	reader.expect("first")

	backend.send("lost in the middle")
	s.waitStored(other, "r", 2)
	backend.send("next")
	reader.expect("lost in the middle", "next")

	backend.send("lost with nothing after it")
	reader.expect("lost with nothing after it")

	dropAll.Store(true)
	backend.finish()
	reader.expectLast("end:completed")
	if dropped.Load() < 3 {
		t.Errorf("only %d messages were dropped, so not every repair was tried", dropped.Load())
	}
	s.waitMetric(lossy, "rejoin_gap_repairs_total", above(0))
}

func TestEverythingAcknowledgedSurvivesKill9(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0, "--lease", shortLease)
	g := s.serve()
	s.post(g, "/v1/runs", proxied("finished", counting{To: 50}))
	finished := s.watch(g, "finished").expectLast(counted(50)...)
	backend := s.start(g, "in flight")
	backend.send("A", "B")
	shown := s.watch(g, "in flight").expect("A", "B").seen

	s.post(g, "/v1/runs", rig.Object{"id": "pushed"})
	push := func(n int) error {
		return g.Post(s.ctx, "/v1/runs/pushed/events", strconv.Itoa(n), nil, "Rejoin-Event-Index", strconv.Itoa(n-1))
	}
	acknowledged := 0
	for push(acknowledged+1) == nil {
		if acknowledged++; acknowledged == 100 {
			go g.Kill() // lands somewhere in a later push
		}
	}
	if acknowledged < 100 {
		t.Fatalf("push %d failed before the kill", acknowledged+1)
	}
	g.Kill()
	s.check(g.Start(s.ctx))

	// The index makes this a 409 if any acknowledged event is missing, and
	// harmless if the push that got no answer was stored.
	s.check(push(acknowledged + 1))
	s.post(g, "/v1/runs/pushed/end", rig.Object{})
	s.watch(g, "pushed").expectLast(counted(acknowledged + 1)...)
	if again := s.watch(g, "finished").expectLast(counted(50)...); !slices.Equal(again, finished) {
		t.Error("the finished run's ids changed")
	}
	if again := s.watch(g, "in flight").expectLast("A", "B", "end:failed/producer_lost"); !slices.Equal(again[:2], shown) {
		t.Error("the interrupted run's ids changed")
	}
}
