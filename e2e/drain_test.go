package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// terminate sends SIGTERM and waits until the process says it is not ready.
func (s *site) terminate(server *rig.Server) {
	s.t.Helper()
	server.Signal(syscall.SIGTERM)
	eventually(s.t, func() error {
		reply, err := server.Do(s.ctx, http.MethodGet, "/readyz", nil)
		if err == nil && reply.Status != http.StatusServiceUnavailable {
			err = rig.StatusError{Reply: reply}
		}
		return err
	})
}

// waitDraining waits until a gateway lists a producer as draining.
func (s *site) waitDraining(g *rig.Server) {
	s.t.Helper()
	eventually(s.t, func() error {
		var health struct {
			Producers []struct {
				Draining bool `json:"draining"`
			} `json:"producers"`
		}
		if err := g.Get(s.ctx, "/v1/health", &health); err != nil {
			return err
		}
		for _, p := range health.Producers {
			if p.Draining {
				return nil
			}
		}
		return errors.New("no producer is draining")
	})
}

func TestDrainingGatewayClosesReadersBetweenEventsAndSpreadOut(t *testing.T) {
	t.Parallel()
	const readers, events, spread = 200, 100, 3 * time.Second
	s := newSite(t, 1)
	leaving, staying := s.gateway("--drain-spread", spread.String()), s.gateway()
	s.producer()
	backend := s.start(staying, "r")

	closedAt := make([]time.Time, readers)
	var all errgroup.Group
	for i := range readers {
		reader := s.watch(leaving, "r").live()
		all.Go(func() error {
			if err := reader.seen.read(reader.stream, -1); !errors.Is(err, io.EOF) || reader.stream.Torn {
				return fmt.Errorf("closed with %w, in mid-event: %t", err, reader.stream.Torn)
			}
			closedAt[i] = time.Now()
			if err := reader.seen.follow(s.ctx, "r", staying); err != nil {
				return err
			}
			return reader.seen.differsFrom(counted(events)...)
		})
	}
	s.terminate(leaving)
	for n := 1; n <= events; n++ {
		backend.send(strconv.Itoa(n))
		rig.Sleep(s.ctx, spread/events)
	}
	s.check(leaving.Wait(s.ctx))
	backend.finish()
	s.check(all.Wait())

	slices.SortFunc(closedAt, time.Time.Compare)
	if middle := closedAt[readers*9/10].Sub(closedAt[readers/10]); middle < spread/4 {
		t.Errorf("four fifths of the readers were closed within %s of a %s spread", middle, spread)
	}
}

func TestDrainingProducerHandsOverAtTheNextCheckpoint(t *testing.T) {
	t.Parallel()
	// With one attempt allowed and a long lease, only a handover can finish this run.
	s := newSite(t, 1, "--max-attempts", "1", "--lease", "10m")
	g, leaving := s.gateway(), s.producer()
	saving := s.start(g, "saving")
	saving.send("A")
	saving.Save("1")
	saving.send("B")
	reader := s.watch(g, "saving").expect("A", "B")
	plain := s.start(g, "plain")
	plain.send("1")

	s.terminate(leaving)
	s.waitDraining(g)
	s.post(g, "/v1/runs", proxied("new", counting{To: 3}))
	saving.send("C")
	saving.Save("3")
	saving.send("past the handover")
	s.wantHangUp(saving)
	s.wantCalls("new", 0)

	s.producer()
	next := s.nextCall()
	s.wantAttempt(next, 1, "3")
	next.send("D")
	next.finish()
	reader.expectLast("C", "D", "end:completed")
	s.wantEnd(g, "new", "completed")

	// The run with no checkpoints keeps the old producer up until it is done.
	plain.send("2")
	plain.finish()
	s.watch(g, "plain").expectLast(counted(2)...)
	s.check(leaving.Wait(s.ctx))
}

func TestDrainTimeoutBoundsAProducersExit(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, "--lease", shortLease)
	g, leaving := s.gateway(), s.producer("--drain-timeout", "1s")
	backend := s.start(g, "r")
	backend.send("1")
	reader := s.watch(g, "r").expect("1")
	s.producer()

	s.check(leaving.Stop(s.ctx))
	s.wantHangUp(backend)
	reader.expectLast("end:failed/producer_lost")
}

func TestServeFinishesItsRunsBeforeStoppingNATS(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0, "--drain-spread", "100ms")
	g := s.serve()
	backend := s.start(g, "r")
	backend.send("1")
	s.waitStored(g, "r", 1)

	g.Signal(syscall.SIGTERM)
	s.waitDraining(g)
	reader := s.watch(g, "r").expect("1") // the gateway serves until the producer is done
	backend.send("2")
	reader.expect("2")
	backend.finish()
	s.check(g.Wait(s.ctx))
	s.check(g.Start(s.ctx))
	s.watch(g, "r").expectLast(counted(2)...)
}

func TestSecondSignalExitsWithoutWaitingForRuns(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	g, p := s.gateway(), s.producer("--drain-timeout", "1h")
	backend := s.start(g, "never ends")
	s.terminate(p)

	p.Signal(syscall.SIGTERM)
	eventually(t, func() error {
		if p.Running() {
			return errors.New("the producer is still running")
		}
		return nil
	})
	s.wantHangUp(backend)
}
