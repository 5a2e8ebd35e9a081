package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// NATSOptions describes a JetStream deployment.
type NATSOptions struct {
	// Name prefixes the nodes' names; the default is "nats".
	Name string
	// Nodes is 1 by default. More make a cluster.
	Nodes int
	// Partitions runs the cluster's routes through links, for Node.Routes.
	Partitions bool
	// JetStream is added to each node's jetstream block: `sync_interval: always`.
	JetStream string
}

// NATS is a running deployment.
type NATS struct{ Nodes []*Node }

// Node is one nats-server.
type Node struct {
	*Process
	// Addr is the HOST:PORT for clients.
	Addr string
	// Monitor reaches the monitoring endpoints: /jsz, /varz, /subsz.
	Monitor *Client
	// Routes are the links to and from the other nodes. Cutting them all
	// partitions this node from the cluster but not from its clients.
	Routes Links

	routeAddr string
	peers     []string
}

// StartNATS starts the nodes and waits until JetStream has a leader.
func (r *Rig) StartNATS(ctx context.Context, opts NATSOptions) (*NATS, error) {
	if opts.Name == "" {
		opts.Name = "nats"
	}
	n := &NATS{}
	for i := range max(1, opts.Nodes) {
		node, err := r.newNode(fmt.Sprintf("%s-%d", opts.Name, i+1))
		if err != nil {
			return nil, err
		}
		n.Nodes = append(n.Nodes, node)
	}
	if err := r.route(n.Nodes, opts.Partitions); err != nil {
		return nil, err
	}
	for _, node := range n.Nodes {
		if err := r.configure(node, opts); err != nil {
			return nil, err
		}
	}
	return n, n.Start(ctx)
}

func (r *Rig) newNode(name string) (*Node, error) {
	addr, addrErr := r.FreeAddr()
	routeAddr, routeErr := r.FreeAddr()
	monitorAddr, monitorErr := r.FreeAddr()
	if err := errors.Join(addrErr, routeErr, monitorErr); err != nil {
		return nil, err
	}
	node := &Node{
		Process:   r.Command(name, r.Binaries.NATS, "--config", "nats.conf"),
		Addr:      addr,
		Monitor:   NewClient("http://" + monitorAddr),
		routeAddr: routeAddr,
	}
	r.onClose(node.Monitor.HTTP.CloseIdleConnections)
	node.ready = func(ctx context.Context) error { return node.Monitor.probe(ctx, "/healthz") }
	return node, nil
}

func (r *Rig) route(nodes []*Node, throughLinks bool) error {
	for _, from := range nodes {
		for _, to := range nodes {
			if from == to {
				continue
			}
			addr := to.routeAddr
			if throughLinks {
				link, err := r.Link(addr)
				if err != nil {
					return err
				}
				from.Routes, to.Routes = append(from.Routes, link), append(to.Routes, link)
				addr = link.Addr
			}
			from.peers = append(from.peers, fmt.Sprintf("%q", "nats://"+addr))
		}
	}
	return nil
}

func (r *Rig) configure(node *Node, opts NATSOptions) error {
	// max_file_store only has to exceed rejoin's --max-store; nothing is allocated.
	conf := fmt.Sprintf("server_name: %q\nlisten: %q\nhttp: %q\njetstream {\nstore_dir: store\nmax_file_store: 1TB\n%s\n}\n",
		node.Name, node.Addr, strings.TrimPrefix(node.Monitor.URL, "http://"), opts.JetStream)
	if len(node.peers) > 0 {
		// Nobody may learn an address that would take it round a link: clients
		// are told none, and partitionable nodes advertise one where nothing listens.
		advertise := node.routeAddr
		if opts.Partitions {
			var err error
			if advertise, err = r.FreeAddr(); err != nil {
				return err
			}
		}
		conf += fmt.Sprintf("cluster {\nname: %q\nlisten: %q\nadvertise: %q\nno_advertise: true\nroutes: [%s]\n}\n",
			opts.Name, node.routeAddr, advertise, strings.Join(node.peers, ", "))
	}
	if err := os.MkdirAll(node.Dir, 0o700); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(node.Dir, "nats.conf"), []byte(conf), 0o600)
}

// Start launches the nodes that are down and waits for all to be healthy.
func (n *NATS) Start(ctx context.Context) error {
	for _, node := range n.Nodes {
		if !node.Running() {
			if err := node.Launch(); err != nil {
				return err
			}
		}
	}
	for _, node := range n.Nodes {
		if err := node.WaitReady(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Kill kills every node.
func (n *NATS) Kill() {
	for _, node := range n.Nodes {
		node.Kill()
	}
}

// URL lists every node, as --nats takes it.
func (n *NATS) URL() string {
	urls := make([]string, len(n.Nodes))
	for i, node := range n.Nodes {
		urls[i] = "nats://" + node.Addr
	}
	return strings.Join(urls, ",")
}

// StreamInfo is one node's view of a stream.
type StreamInfo struct {
	Name  string `json:"name"`
	State struct {
		Messages  int64 `json:"messages"`
		Bytes     int64 `json:"bytes"`
		Consumers int   `json:"consumer_count"`
		Subjects  int   `json:"num_subjects"`
	} `json:"state"`
	Cluster struct {
		Leader string `json:"leader"`
	} `json:"cluster"`
	// The Raft groups of a replicated stream and of its consumers.
	Group          string `json:"stream_raft_group"`
	ConsumerGroups []struct {
		Group string `json:"raft_group"`
	} `json:"consumer_raft_groups"`
}

// Folders lists those that hold a stream on this node, its Raft logs included.
func (n *Node) Folders(stream StreamInfo) []string {
	store := filepath.Join(n.Dir, "store")
	folders, groups := []string{StreamFolder(store, stream.Name)}, []string{stream.Group}
	for _, consumer := range stream.ConsumerGroups {
		groups = append(groups, consumer.Group)
	}
	for _, group := range groups {
		folder := filepath.Join(store, "jetstream", "$SYS", "_js_", group)
		if _, err := os.Stat(folder); group != "" && err == nil {
			folders = append(folders, folder)
		}
	}
	return folders
}

// Streams returns the streams on this node whose names start with prefix.
func (n *Node) Streams(ctx context.Context, prefix string) ([]StreamInfo, error) {
	var jsz struct {
		Accounts []struct {
			Streams []StreamInfo `json:"stream_detail"`
		} `json:"account_details"`
	}
	if err := n.Monitor.Get(ctx, "/jsz?streams=true&consumers=true&raft=true", &jsz); err != nil {
		return nil, err
	}
	var streams []StreamInfo
	for _, account := range jsz.Accounts {
		for _, stream := range account.Streams {
			if strings.HasPrefix(stream.Name, prefix) {
				streams = append(streams, stream)
			}
		}
	}
	return streams, nil
}
