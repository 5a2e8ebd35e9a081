package rig

import (
	"context"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
)

// Link is a TCP relay on loopback that can be cut, frozen and restored.
type Link struct {
	// Addr is the HOST:PORT to dial in place of the target.
	Addr string

	target string
	drop   atomic.Pointer[DropFunc] // nil unless the link parses NATS

	mu          sync.Mutex
	changed     *sync.Cond
	cut, frozen bool
	conns       map[net.Conn]struct{}
}

func listen() (net.Listener, error) {
	return new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
}

// Link starts a relay to target, a HOST:PORT.
func (r *Rig) Link(target string) (*Link, error) {
	listener, err := listen()
	if err != nil {
		return nil, err
	}
	l := &Link{Addr: listener.Addr().String(), target: target, conns: map[net.Conn]struct{}{}}
	l.changed = sync.NewCond(&l.mu)
	var relays sync.WaitGroup
	relays.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			relays.Go(func() { l.relay(client) })
		}
	})
	r.onClose(func() {
		_ = listener.Close()
		l.Cut()
		relays.Wait()
	})
	return l, nil
}

// Cut closes the link's connections, and any new ones until Restore. Bytes on
// their way are lost.
func (l *Link) Cut() { l.set(true, false) }

// Freeze holds all bytes until Restore and closes nothing, like a network that
// loses every packet.
func (l *Link) Freeze() { l.set(false, true) }

// Restore undoes Cut and Freeze.
func (l *Link) Restore() { l.set(false, false) }

func (l *Link) set(cut, frozen bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut, l.frozen = cut, frozen
	if cut {
		for conn := range l.conns {
			_ = conn.Close()
		}
		clear(l.conns)
	}
	l.changed.Broadcast()
}

func (l *Link) relay(client net.Conn) {
	defer l.release(client)
	if !l.track(client) {
		return
	}
	server, err := new(net.Dialer).DialContext(context.Background(), "tcp", l.target)
	if err != nil {
		return
	}
	defer l.release(server)
	if !l.track(server) {
		return
	}
	var upstream sync.WaitGroup
	defer upstream.Wait()
	upstream.Go(func() {
		_, _ = io.Copy(server, gated{l, client})
		_ = server.Close()
	})
	if l.drop.Load() != nil {
		_ = l.copyNATS(client, gated{l, server})
	} else {
		_, _ = io.Copy(client, gated{l, server})
	}
	_ = client.Close()
}

func (l *Link) track(conn net.Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns[conn] = struct{}{}
	return !l.cut
}

func (l *Link) release(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, conn)
	_ = conn.Close()
}

// gated holds back what it has read, an EOF included, while the link is frozen.
type gated struct {
	link *Link
	conn net.Conn
}

func (g gated) Read(p []byte) (int, error) {
	n, err := g.conn.Read(p)
	g.link.mu.Lock()
	defer g.link.mu.Unlock()
	for g.link.frozen {
		g.link.changed.Wait()
	}
	return n, err
}

// Links are several links handled as one, such as a client's to each NATS node.
type Links []*Link

// LinkNATS gives one client its own links to every node.
func (r *Rig) LinkNATS(n *NATS) (Links, error) {
	var links Links
	for _, node := range n.Nodes {
		link, err := r.Link(node.Addr)
		if err != nil {
			return nil, err
		}
		links = append(links, link)
	}
	return links, nil
}

// URL lists the links, as --nats takes it.
func (links Links) URL() string {
	urls := make([]string, len(links))
	for i, link := range links {
		urls[i] = "nats://" + link.Addr
	}
	return strings.Join(urls, ",")
}

// Cut cuts every link.
func (links Links) Cut() { links.each((*Link).Cut) }

// Freeze freezes every link.
func (links Links) Freeze() { links.each((*Link).Freeze) }

// Restore restores every link.
func (links Links) Restore() { links.each((*Link).Restore) }

func (links Links) each(do func(*Link)) {
	for _, link := range links {
		do(link)
	}
}
