package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// shortLease keeps takeovers quick.
const shortLease = "2s"

// site is one test's deployment. Its processes share a backend named "ai".
type site struct {
	*rig.Rig
	t *testing.T
	// ctx ends before the test's own time-out would, so that logs are shown.
	ctx    context.Context
	nats   *rig.NATS
	args   []string
	made   int
	config string

	backendURL string
	incoming   chan *call
	mu         sync.Mutex
	calls      map[string]int
}

// newSite starts NATS with that many nodes; with none, use serve. Every rejoin
// process gets args.
func newSite(t *testing.T, nodes int, args ...string) *site {
	t.Helper()
	s := &site{Rig: newRig(t), t: t, args: args, incoming: make(chan *call), calls: map[string]int{}}
	var cancel context.CancelFunc
	s.ctx, cancel = context.WithTimeout(t.Context(), 3*patience)
	t.Cleanup(cancel)

	var err error
	s.backendURL, err = s.Backend(s.answer)
	s.check(err)
	s.config = filepath.Join(s.Dir, "rejoin.yaml")
	s.setRecovery("checkpoint")
	if nodes > 0 {
		s.nats, err = s.StartNATS(s.ctx, rig.NATSOptions{Nodes: nodes})
		s.check(err)
		s.args = append(s.args, "--replicas", strconv.Itoa(nodes))
	}
	return s
}

func (s *site) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// setRecovery applies to processes that start afterwards.
func (s *site) setRecovery(mode string) {
	s.t.Helper()
	s.check(os.WriteFile(s.config, fmt.Appendf(nil, "backend:\n  ai:\n    url: %s\n    recovery: %s\n", s.backendURL, mode), 0o600))
}

func (s *site) prepare(command string, args ...string) *rig.Server {
	s.t.Helper()
	if s.nats != nil && !slices.Contains(args, "--nats") {
		args = append(args, "--nats", s.nats.URL())
	}
	s.made++
	server, err := s.Rejoin(fmt.Sprintf("%s-%d", command, s.made), command, slices.Concat([]string{"--config", s.config}, s.args, args)...)
	s.check(err)
	return server
}

func (s *site) launch(command string, args ...string) *rig.Server {
	s.t.Helper()
	server := s.prepare(command, args...)
	s.check(server.Start(s.ctx))
	return server
}

func (s *site) gateway(args ...string) *rig.Server { s.t.Helper(); return s.launch("gateway", args...) }
func (s *site) producer(args ...string) *rig.Server {
	s.t.Helper()
	return s.launch("producer", args...)
}
func (s *site) serve(args ...string) *rig.Server { s.t.Helper(); return s.launch("serve", args...) }

// natsLink gives a process a link of its own to a single node.
func (s *site) natsLink() (link *rig.Link, args []string) {
	s.t.Helper()
	links, err := s.LinkNATS(s.nats)
	s.check(err)
	return links[0], []string{"--nats", links.URL()}
}

// call is a backend request that the test answers step by step.
type call struct {
	*rig.Call
	finish func()
}

func (c *call) send(data ...string) {
	for _, d := range data {
		c.Send(d)
	}
}

// counting is the body of a run that the backend answers by itself, with the
// numbers 1 to To.
type counting struct {
	To    int           `json:"to"`
	Pause time.Duration `json:"pause"`
	// SaveEvery is the number of events between checkpoints; 0 means none.
	SaveEvery int `json:"saveEvery"`
}

func (s *site) answer(c *rig.Call) {
	s.mu.Lock()
	s.calls[c.Run]++
	s.mu.Unlock()

	var count counting
	if json.Unmarshal(c.Body, &count) == nil && count.To > 0 {
		done, _ := strconv.Atoi(string(c.Checkpoint)) // 0 without one
		for n := done + 1; n <= count.To && c.Send(strconv.Itoa(n)) && rig.Sleep(c.Context(), count.Pause); n++ {
			if count.SaveEvery > 0 && n%count.SaveEvery == 0 {
				c.Save(strconv.Itoa(n))
			}
		}
		return
	}
	ctx, finish := context.WithCancel(s.t.Context())
	defer finish()
	select {
	case s.incoming <- &call{Call: c, finish: finish}:
		<-ctx.Done()
	case <-ctx.Done():
	}
}

func (s *site) nextCall() *call {
	s.t.Helper()
	select {
	case c := <-s.incoming:
		return c
	case <-time.After(patience):
		s.t.Fatal("the backend was not called")
		return nil
	}
}

func (s *site) wantCalls(run string, want int) {
	s.t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if got := s.calls[run]; got != want {
		s.t.Errorf("the backend was called %d times for %s, want %d", got, run, want)
	}
}

func (s *site) wantHangUp(c *call) {
	s.t.Helper()
	select {
	case <-c.Context().Done():
	case <-time.After(patience):
		s.t.Fatal("the backend's connection stayed open")
	}
}

func proxied(id string, body any) rig.Object {
	return rig.Object{"id": id, "backend": "ai", "body": body}
}

// start starts a proxied run and returns the backend's side of it.
func (s *site) start(g *rig.Server, id string) *call {
	s.t.Helper()
	s.post(g, "/v1/runs", proxied(id, rig.Object{"prompt": "hello"}))
	return s.nextCall()
}

func (s *site) post(g *rig.Server, path string, body any) rig.Run {
	s.t.Helper()
	var run rig.Run
	s.check(g.Post(s.ctx, path, body, &run))
	return run
}

func (s *site) waitRun(g *rig.Server, id string, ok func(rig.Run) bool) rig.Run {
	s.t.Helper()
	var run rig.Run
	eventually(s.t, func() (err error) {
		if run, err = g.Run(s.ctx, id); err == nil && !ok(run) {
			err = fmt.Errorf("the run is %+v", run)
		}
		return err
	})
	return run
}

func (s *site) waitStored(g *rig.Server, id string, events int) {
	s.t.Helper()
	s.waitRun(g, id, func(run rig.Run) bool { return run.Events >= events })
}

// wantEnd waits for the end and compares it with "STATUS" or "STATUS/REASON".
func (s *site) wantEnd(g *rig.Server, id, want string) rig.Run {
	s.t.Helper()
	run := s.waitRun(g, id, rig.Run.Ended)
	if got := outcome(run); got != want {
		s.t.Fatalf("%s ended as %s (%s), want %s", id, got, run.Error, want)
	}
	return run
}

func outcome(run rig.Run) string {
	if run.Reason == "" {
		return run.Status
	}
	return run.Status + "/" + run.Reason
}

func (s *site) metric(g *rig.Server, name string) float64 {
	s.t.Helper()
	value, err := g.Metric(s.ctx, name)
	s.check(err)
	return value
}

func (s *site) waitMetric(g *rig.Server, name string, ok func(float64) bool) {
	s.t.Helper()
	eventually(s.t, func() error {
		value, err := g.Metric(s.ctx, name)
		if err == nil && !ok(value) {
			err = fmt.Errorf("%s of %s is %g", name, g.Name, value)
		}
		return err
	})
}

func equals(want float64) func(float64) bool { return func(v float64) bool { return v == want } }
func above(limit float64) func(float64) bool { return func(v float64) bool { return v > limit } }
