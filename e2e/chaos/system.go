package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// The lease and the heartbeat are shorter than the defaults, so that a fault of a
// few seconds outlasts them.
const (
	lease     = 3 * time.Second
	heartbeat = time.Second
	shards    = 4
)

// compactAfter leaves a run in both the log and the archive for longer than a power cut goes back. The last release has no such flag.
var compactAfter = []string{"--compact-after", "16s"}

// settings allows so many attempts that running out is never an excuse.
const settings = `
replicas: %[5]d
shards: %[2]d
lease: %[3]s
heartbeat: %[4]s
max-attempts: 50
drain-spread: 500ms
backend:
  plain: {url: %[1]q}
  checkpoint: {url: %[1]q}
  last-event-id: {url: %[1]q, recovery: last-event-id}
  restart: {url: %[1]q, recovery: restart}
`

// member is a rejoin process with its own links to the NATS nodes.
type member struct {
	*rig.Server
	links rig.Links
}

// system is the deployment under test.
type system struct {
	rig                 *rig.Rig
	nats                *rig.NATS
	backend             *backend
	gateways, producers []member
	released            string // the last release's binary
}

func startSystem(ctx context.Context, r *rig.Rig, nodes int, binary, released string, b *backend) (*system, error) {
	config := filepath.Join(r.Dir, "rejoin.yaml")
	if err := os.WriteFile(config, fmt.Appendf(nil, settings, "http://"+b.addr, shards, lease, heartbeat, nodes), 0o600); err != nil {
		return nil, err
	}
	nats, err := r.StartNATS(ctx, rig.NATSOptions{Nodes: nodes, Partitions: true})
	if err != nil {
		return nil, err
	}
	sys := &system{rig: r, nats: nats, released: released, backend: b}
	if sys.gateways, err = sys.startPair(ctx, "gateway", binary, config); err != nil {
		return nil, err
	}
	sys.producers, err = sys.startPair(ctx, "producer", binary, config)
	return sys, err
}

func (sys *system) startPair(ctx context.Context, role, binary, config string) ([]member, error) {
	pair := make([]member, 2)
	for i := range pair {
		links, err := sys.rig.LinkNATS(sys.nats)
		if err != nil {
			return nil, err
		}
		server, err := sys.rig.Rejoin(fmt.Sprintf("%s-%d", role, i+1), role, "--config", config, "--nats", links.URL())
		if err != nil {
			return nil, err
		}
		if pair[i], server.Path = (member{server, links}), binary; binary != sys.released {
			server.Args = append(server.Args, compactAfter...)
		}
		if err := server.Start(ctx); err != nil {
			return nil, err
		}
	}
	return pair, nil
}

func (sys *system) clients() []*rig.Client {
	return []*rig.Client{sys.gateways[0].Client, sys.gateways[1].Client}
}

func (sys *system) allRunning() error {
	var errs []error
	for _, p := range sys.rig.Processes() {
		if !p.Running() {
			errs = append(errs, fmt.Errorf("%s is not running; its log ends:\n%s", p.Name, p.LogTail(5)))
		}
	}
	return errors.Join(errs...)
}

// natsHealthy waits until every node has every stream up to date.
func (sys *system) natsHealthy(ctx context.Context, limit time.Duration) error {
	return rig.Until(ctx, limit, func() error {
		for _, node := range sys.nats.Nodes {
			if err := node.Monitor.Get(ctx, "/healthz", nil); err != nil {
				return fmt.Errorf("%s: %w", node.Name, err)
			}
		}
		return nil
	})
}

// revive starts a process as a supervisor would: again if it exits at start-up,
// which rejoin does when NATS is away.
func revive(ctx context.Context, p *rig.Process) error {
	for {
		err := p.Start(ctx)
		if !errors.Is(err, os.ErrProcessDone) || !rig.Sleep(ctx, 500*time.Millisecond) {
			return err
		}
	}
}

// leader finds the node that leads a stream, or the cluster if stream is empty.
func (sys *system) leader(ctx context.Context, stream string) (*rig.Node, error) {
	var found *rig.Node
	err := rig.Until(ctx, recoveryLimit, func() error {
		for _, node := range sys.nats.Nodes {
			if leads(ctx, node, stream) {
				found = node
				return nil
			}
		}
		return fmt.Errorf("no node leads %q", stream)
	})
	return found, err
}

func leads(ctx context.Context, node *rig.Node, stream string) bool {
	if stream != "" {
		streams, err := node.Streams(ctx, stream)
		return err == nil && len(streams) == 1 && streams[0].Cluster.Leader == node.Name
	}
	var jsz struct {
		Meta struct {
			Leader string `json:"leader"`
		} `json:"meta_cluster"`
	}
	return node.Monitor.Get(ctx, "/jsz", &jsz) == nil && jsz.Meta.Leader == node.Name
}

// allUnready waits until every rejoin process says that it cannot store.
func (sys *system) allUnready(ctx context.Context) error {
	return rig.Until(ctx, recoveryLimit/4, func() error {
		for _, m := range slices.Concat(sys.gateways, sys.producers) {
			if m.Get(ctx, "/readyz", nil) == nil {
				return fmt.Errorf("%s is ready, though NATS takes no writes", m.Name)
			}
		}
		return nil
	})
}

// compacted counts the runs in the archive.
func (sys *system) compacted(ctx context.Context) (runs int, err error) {
	archives, err := sys.nats.Nodes[0].Streams(ctx, "REJOIN_ARCHIVE_")
	for _, archive := range archives {
		runs += archive.State.Subjects
	}
	return runs, err
}
