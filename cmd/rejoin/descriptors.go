package main

import (
	"net"
	"sync"
)

// keptDescriptors are for NATS, its files, and whatever else is neither a client nor a backend.
const keptDescriptors = 512

// shareDescriptors lowers the numbers of runs, readers and connections to what the limit on
// open files allows. A store that finds no descriptor fails its write, so clients go without first.
func (p *process) shareDescriptors(public net.Listener) net.Listener {
	limit, known := openFileLimit()
	if !known {
		return public
	}
	cfg := p.cfg
	left := limit - min(keptDescriptors, limit/2)
	runs, readers := 0, 0
	switch {
	case p.producer && p.gateway:
		runs = min(cfg.MaxRuns, max(left/3, 1))
	case p.producer:
		runs = min(cfg.MaxRuns, max(left-left/8, 1))
	}
	connections := max(left-runs, 1)
	if p.gateway { // some connections stay free, so that readers past the limit can be told so
		readers = min(cfg.HTTP.MaxReaders, connections-connections/8)
	}
	if p.producer && runs < cfg.MaxRuns || p.gateway && readers < cfg.HTTP.MaxReaders {
		p.log.Info("the limit on open files lowers --max-runs or --max-readers; raise it with `ulimit -n`", "files", limit, "runs", runs, "readers", readers)
	}
	cfg.MaxRuns, cfg.HTTP.MaxReaders = runs, readers
	return &limitedListener{Listener: public, open: make(chan struct{}, connections), closed: make(chan struct{})}
}

// limitedListener leaves connections in the kernel's queue while too many are open.
// x/net's would hide that they are TCP, which writing and resetting them needs.
type limitedListener struct {
	net.Listener
	open    chan struct{}
	closed  chan struct{}
	closing sync.Once
}

type limitedConn struct {
	net.TCPConn
	release func()
}

func (l *limitedListener) Accept() (net.Conn, error) {
	select {
	case l.open <- struct{}{}:
	case <-l.closed:
		return nil, net.ErrClosed
	}
	conn, err := l.Listener.Accept()
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		<-l.open
		return conn, err
	}
	return &limitedConn{*tcp, sync.OnceFunc(func() { <-l.open })}, nil
}

func (l *limitedListener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return l.Listener.Close()
}

func (c *limitedConn) Close() error {
	defer c.release()
	return c.TCPConn.Close()
}
