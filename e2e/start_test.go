package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

func TestRunCompletesAfterItsOnlyReaderLeaves(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve()
	stream, err := g.Open(s.ctx, http.MethodPost, "/v1/runs", proxied("r", rig.Object{}))
	s.check(err)
	backend := s.nextCall()
	backend.send("1", "2", "3")
	(&viewer{s: s, stream: stream}).expect("1", "2", "3")

	stream.Close()
	s.waitMetric(g, "rejoin_readers", equals(0))
	backend.send("4", "5")
	backend.finish()
	s.wantEnd(g, "r", "completed")
	s.watch(g, "r").expectLast(counted(5)...)
}

func TestRepeatedStartIsTheSameRun(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	gateways := []*rig.Server{s.gateway(), s.gateway()}
	s.producer()
	request := proxied("r", rig.Object{"prompt": "hello"})

	statuses := make([]int, 8)
	var starts errgroup.Group
	for i := range statuses {
		starts.Go(func() error {
			reply, err := gateways[i%2].Do(s.ctx, http.MethodPost, "/v1/runs", request)
			if err != nil {
				return err
			}
			statuses[i] = reply.Status
			return reply.Decode(nil)
		})
	}
	s.check(starts.Wait())
	created := 0
	for _, status := range statuses {
		if status == http.StatusCreated {
			created++
		}
	}
	if created != 1 {
		t.Errorf("statuses %v, want one 201", statuses)
	}
	backend := s.nextCall()
	backend.send("1", "2")
	first := s.watch(gateways[0], "r").expect("1", "2")

	// A hidden tab comes back and repeats its POST, with its cursor.
	stream, err := gateways[1].Open(s.ctx, http.MethodPost, "/v1/runs", request, "Last-Event-ID", first.seen[0].ID)
	s.check(err)
	defer stream.Close()
	backend.send("3")
	backend.finish()
	(&viewer{s: s, stream: stream}).expectLast("2", "3", "end:completed")
	s.wantCalls("r", 1)
}

func TestProcessesThatStartTogetherShareOneStore(t *testing.T) {
	t.Parallel()
	for _, nodes := range []int{1, 3} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, nodes)
			all := []*rig.Server{s.prepare("gateway"), s.prepare("gateway"), s.prepare("serve"), s.prepare("producer"), s.prepare("producer")}
			for _, server := range all {
				s.check(server.Launch())
			}
			for _, server := range all {
				s.check(server.WaitReady(s.ctx))
			}
			for i := range 3 {
				id := fmt.Sprint("r", i)
				s.post(all[i], "/v1/runs", proxied(id, counting{To: 5}))
				s.watch(all[(i+1)%3], id).expectLast(counted(5)...)
				s.wantCalls(id, 1)
			}
		})
	}
}
