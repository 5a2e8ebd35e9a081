package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

func (s *site) wantUnready(p *rig.Server, why string) {
	s.t.Helper()
	eventually(s.t, func() error {
		reply, err := p.Do(s.ctx, http.MethodGet, "/readyz", nil)
		if err == nil && (reply.Status != http.StatusServiceUnavailable || !strings.Contains(string(reply.Body), why)) {
			err = fmt.Errorf("%s answers %v", p.Name, reply)
		}
		return err
	})
}

// refusedPush pushes to a run until the disk's failure is met.
func (s *site) refusedPush(g *rig.Server, id string) {
	ctx, cancel := context.WithTimeout(s.ctx, time.Second)
	defer cancel()
	if g.Post(ctx, rig.RunPath(id)+"/events", "2", nil, "Rejoin-Event-Index", "1") == nil {
		s.t.Fatal("an event was stored on a failing disk")
	}
}

func TestServeHealsAfterAFailedWrite(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*rig.Process) (func(), error){"disk": (*rig.Process).FailWrites, "descriptors": (*rig.Process).FailOpens} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, 0, "--drain-spread", "0s")
			g := s.serve()
			s.post(g, "/v1/runs", rig.Object{"id": "r"})
			s.post(g, "/v1/runs/r/events", "1")
			s.check(g.Stop(s.ctx)) // so that no file is open or cached
			s.check(g.Start(s.ctx))
			restore, err := fail(g.Process)
			s.check(err)
			if reply, err := g.Do(s.ctx, http.MethodGet, "/v1/runs/r", nil); err == nil && reply.Status == http.StatusNotFound {
				t.Error("a stored run was not found")
			}
			s.refusedPush(g, "r")
			restore()
			eventually(t, func() error { return g.Post(s.ctx, "/v1/runs/r/events?end=true", "2", nil, "Rejoin-Event-Index", "1") })
			s.watch(g, "r").expectLast(counted(2)...)
			s.check(g.WaitReady(s.ctx))
			s.cliCountsToThree(g, "after")
		})
	}
}

func TestEveryoneAgreesThatNATSCannotStore(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	g, p, node := s.gateway(), s.producer(), s.nats.Nodes[0]
	s.post(g, "/v1/runs", rig.Object{"id": "r"})
	s.post(g, "/v1/runs/r/events", "1")
	restore, err := node.FailWrites()
	s.check(err)
	s.refusedPush(g, "r")
	restore()
	for _, process := range []*rig.Server{g, p} {
		s.wantUnready(process, "failed to write to its disk")
		s.waitMetric(process, "rejoin_store_writable", equals(0))
	}
	s.cli("doctor", "--nats", s.nats.URL()).fails(`^failure +storage +REJOIN_RUNS_\d: .*file too large`, `restart nats-server`)

	// It comes back without its disk.
	node.Kill()
	s.check(os.RemoveAll(filepath.Join(node.Dir, "store")))
	s.check(node.Start(s.ctx))
	s.check(errors.Join(g.WaitReady(s.ctx), p.WaitReady(s.ctx)))
	s.cliCountsToThree(g, "after")
	if !strings.Contains(g.Log()+p.Log(), "STREAM WAS MISSING") {
		t.Error("nobody said that the streams were lost")
	}
}

func TestReadersAreRefusedBeforeTheStoreRunsOutOfDescriptors(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.prepare("serve")
	g.Path, g.Args = "sh", append([]string{"-c", `ulimit -n 200 && exec "$0" "$@"`, g.Path}, g.Args...)
	s.check(g.Start(s.ctx))
	s.post(g, "/v1/runs", rig.Object{"id": "r"})
	for open := 0; ; open++ {
		stream, err := g.Open(s.ctx, http.MethodGet, "/v1/runs/r/events", nil, "Accept", "application/json")
		if refusal, refused := errors.AsType[rig.StatusError](err); refused && refusal.Code() == "too_many_readers" && open > 20 {
			break
		}
		s.check(err)
		defer stream.Close()
	}
	// Connections that ask for nothing wait their turn. This one is open before them.
	s.check(g.Get(s.ctx, "/healthz", nil))
	for range 300 {
		conn, err := net.Dial("tcp", strings.TrimPrefix(g.URL, "http://"))
		s.check(err)
		defer func() { _ = conn.Close() }()
	}
	for i := range 20 { // which opens a file in every log
		s.post(g, "/v1/runs", rig.Object{"id": fmt.Sprint(i)})
	}
	s.post(g, "/v1/runs/r/events?end=true", "1")
	if strings.Contains(g.Log(), "too many open files") {
		t.Error("the descriptors ran out")
	}
}

func TestAStoreLargerThanItsDiskIsWarnedAbout(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve("--max-store", "500TB")
	s.cliLogged(g.Process, `WARN.*--max-store is .* the disk has room for`)
	s.cli("doctor", "--data-dir", filepath.Join(g.Dir, ".rejoin")).prints(`^warning +disk +--max-store`)
}
