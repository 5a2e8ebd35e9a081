// Package natstest runs real NATS servers inside a test's process, on loopback.
package natstest

import (
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const patience = 60 * time.Second

// Servers is a single server or a cluster. It stops when the test ends.
type Servers struct {
	t     testing.TB
	nodes []*server.Server
	opts  []*server.Options
}

// Single starts one server with JetStream.
func Single(t testing.TB) *Servers { return start(t, 1) }

// Configured starts one server with these lines of a configuration file, which must enable JetStream themselves.
func Configured(t testing.TB, config string) *Servers {
	t.Helper()
	opts := new(server.Options)
	if err := opts.ProcessConfigString(config); err != nil {
		t.Fatal(err)
	}
	opts.Host, opts.Port, opts.NoLog, opts.NoSigs, opts.StoreDir = "127.0.0.1", reservePort(t), true, true, t.TempDir()
	s := &Servers{t: t, nodes: make([]*server.Server, 1), opts: []*server.Options{opts}}
	t.Cleanup(func() { s.stop(s.nodes...) })
	s.Start(0)
	return s
}

// Cluster starts three servers, and waits until they can place a stream on all three.
func Cluster(t testing.TB) *Servers { return start(t, 3) }

func start(t testing.TB, count int) *Servers {
	t.Helper()
	s := &Servers{t: t, nodes: make([]*server.Server, count)}
	var routes []*url.URL
	for i := range count {
		opts := &server.Options{
			ServerName: fmt.Sprintf("n%d", i), Host: "127.0.0.1", Port: reservePort(t), NoLog: true, NoSigs: true,
			JetStream: true, StoreDir: t.TempDir(), JetStreamMaxStore: 1 << 40,
		}
		if count > 1 {
			opts.Cluster = server.ClusterOpts{Name: "test", Host: "127.0.0.1", Port: reservePort(t)}
			routes = append(routes, &url.URL{Scheme: "nats", Host: fmt.Sprintf("127.0.0.1:%d", opts.Cluster.Port)})
		}
		s.opts = append(s.opts, opts)
	}
	t.Cleanup(func() { s.stop(s.nodes...) })
	for i, opts := range s.opts {
		opts.Routes = routes
		s.Start(i)
	}
	formed := func(n *server.Server) bool { return n.JetStreamIsLeader() && len(n.JetStreamClusterPeers()) == count }
	for deadline := time.Now().Add(patience); count > 1 && !slices.ContainsFunc(s.nodes, formed); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the NATS cluster did not form")
		}
	}
	return s
}

// reservePort keeps other tests off the port until this one ends, also while its server is stopped.
func reservePort(t testing.TB) int {
	ports := rig.New(rig.Binaries{}, "")
	t.Cleanup(func() { _ = ports.Close() })
	addr, err := ports.FreeAddr()
	if err != nil {
		t.Fatal(err)
	}
	return int(netip.MustParseAddrPort(addr).Port())
}

// Start starts node i again, with the same port and files.
func (s *Servers) Start(i int) {
	s.t.Helper()
	node, err := server.NewServer(s.opts[i].Clone())
	if err != nil {
		s.t.Fatal(err)
	}
	s.nodes[i] = node
	if node.Start(); !node.ReadyForConnections(patience) {
		s.t.Fatal("the NATS server did not start")
	}
}

// Stop stops node i.
func (s *Servers) Stop(i int) { s.stop(s.nodes[i]) }

func (s *Servers) stop(nodes ...*server.Server) {
	nodes = slices.DeleteFunc(slices.Clone(nodes), func(n *server.Server) bool { return n == nil || !n.Running() })
	// A server that stops while it is making a Raft group never closes that group's file store.
	// The reply to a create needs only two nodes, so the third may still be at it.
	for deadline := time.Now().Add(patience); slices.ContainsFunc(nodes, s.behind) && time.Now().Before(deadline); {
		time.Sleep(5 * time.Millisecond)
	}
	for _, node := range nodes {
		node.Shutdown()
		node.WaitForShutdown()
	}
}

// behind reports whether the node has yet to act on a change to streams or consumers that the cluster has agreed on.
func (s *Servers) behind(node *server.Server) bool {
	// After a restart it counts its whole log as applied, and only then makes the groups.
	if strings.Contains(node.Healthz(&server.HealthzOptions{JSMetaOnly: true}).Error, "recovering") {
		return true
	}
	return slices.ContainsFunc(s.nodes, func(other *server.Server) bool {
		return other != nil && other.Running() && metaLog(other).Committed > metaLog(node).Applied
	})
}

// metaLog is zero on a single server.
func metaLog(node *server.Server) server.RaftzGroup {
	const group = "_meta_"
	if status := node.Raftz(&server.RaftzOptions{GroupFilter: group}); status != nil {
		return (*status)[server.DEFAULT_SYSTEM_ACCOUNT][group]
	}
	return server.RaftzGroup{}
}

// RaftEntries is how many entries a stream's Raft group has, on node i.
func (s *Servers) RaftEntries(i int, stream string) uint64 {
	jsz, _ := s.nodes[i].Jsz(&server.JSzOptions{Accounts: true, Streams: true, RaftGroups: true})
	for _, account := range jsz.AccountDetails {
		for _, detail := range account.Streams {
			if detail.Name == stream {
				groups := s.nodes[i].Raftz(&server.RaftzOptions{AccountFilter: account.Name})
				return (*groups)[account.Name][detail.RaftGroup].PIndex
			}
		}
	}
	return 0
}

// HasRaftGroup reports whether node i runs the Raft group of any stream.
func (s *Servers) HasRaftGroup(i int) bool {
	groups := s.nodes[i].Raftz(&server.RaftzOptions{AccountFilter: server.DEFAULT_GLOBAL_ACCOUNT})
	return groups != nil && len((*groups)[server.DEFAULT_GLOBAL_ACCOUNT]) > 0
}

// Len is the number of nodes.
func (s *Servers) Len() int { return len(s.nodes) }

// Addr is node i's host and port.
func (s *Servers) Addr(i int) string { return fmt.Sprintf("127.0.0.1:%d", s.opts[i].Port) }

// Dir is node i's storage folder.
func (s *Servers) Dir(i int) string { return s.opts[i].StoreDir }

// URL lists all nodes.
func (s *Servers) URL() string {
	urls := make([]string, len(s.nodes))
	for i := range urls {
		urls[i] = "nats://" + s.Addr(i)
	}
	return strings.Join(urls, ",")
}

// Leader is the node that leads a stream, or -1 if none does.
func (s *Servers) Leader(stream string) int {
	return slices.IndexFunc(s.nodes, func(n *server.Server) bool {
		return n.Running() && (len(s.nodes) == 1 || n.JetStreamIsStreamLeader(server.DEFAULT_GLOBAL_ACCOUNT, stream))
	})
}
