package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
)

const streamHead = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n"

// A backend stands in for a model. To a POST under /N it streams the answer of run N, if there
// is one. Otherwise it sends a head, and hands the body to whoever is waiting to write that run.
type backend struct {
	url     string
	script  *script
	answers sync.Map

	mu      sync.Mutex
	waiting map[int64]chan *writer
}

// startBackend serves until ctx ends.
func startBackend(ctx context.Context, s *script) (*backend, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	b := &backend{url: "http://" + listener.Addr().String(), script: s, waiting: map[int64]chan *writer{}}
	go func() {
		for {
			socket, err := listener.Accept()
			if err != nil {
				return
			}
			go b.serve(ctx, socket)
		}
	}()
	return b, nil
}

func (b *backend) serve(ctx context.Context, socket net.Conn) {
	defer func() { _ = socket.Close() }()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	in := bufio.NewReaderSize(socket, 64<<10)
	for {
		request, err := http.ReadRequest(in)
		if err != nil {
			return
		}
		if _, err := io.Copy(io.Discard, request.Body); err != nil {
			return
		}
		number, _, _ := strings.Cut(request.URL.Path[1:], "/")
		run, flush := digits([]byte(number)), writeTo(socket)
		stored, _ := b.answers.LoadAndDelete(run)
		if a, ok := stored.(*answer); ok {
			if a.stream(socket) != nil {
				return
			}
			continue
		}
		if _, err := io.WriteString(socket, streamHead); err != nil {
			return
		}
		w := &writer{
			framing: inChunk("data: ", "\n\n"), script: b.script, run: run,
			flush: flush, finish: func() error { return flush([]byte(lastChunk)) },
		}
		select {
		case b.slot(run) <- w:
		case <-ctx.Done():
			return
		}
	}
}

func (b *backend) slot(run int64) chan *writer {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting[run] == nil {
		b.waiting[run] = make(chan *writer)
	}
	return b.waiting[run]
}

// await returns the run's writer once a server has called for it.
func (b *backend) await(ctx context.Context, run int64) (*writer, error) {
	select {
	case w := <-b.slot(run):
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.waiting, run)
		return w, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
