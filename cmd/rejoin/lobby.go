package main

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/rejoin-stream/rejoin/streams"
)

const (
	// lobbyWait is how long a request waits for the process to start.
	lobbyWait = 2 * time.Second
	// openPause is between two tries at NATS.
	openPause = 500 * time.Millisecond
)

// lobby answers on the public port until the process has reached NATS: alive, and not ready.
type lobby struct {
	opened  chan struct{}
	handler http.Handler
	stop    func()
}

func (p *process) openLobby(public endpoint) {
	p.lobby = &lobby{opened: make(chan struct{})}
	p.lobby.stop = p.serveHTTP(public, p.lobby)
}

// open serves the public port with its own handler, until shutdown reaches the part that is being started now.
func (p *process) open(public endpoint, handler http.Handler) {
	if p.lobby == nil {
		p.serveHTTP(public, handler)
		return
	}
	p.lobby.handler = handler
	close(p.lobby.opened)
	p.onStop(p.lobby.stop)
}

func (l *lobby) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if l.await(r.URL.Path != "/healthz") {
		l.handler.ServeHTTP(w, r)
		return
	}
	if r.Method == http.MethodGet && strings.Contains(r.Header.Get("Accept"), "text/event-stream") {
		panic(http.ErrAbortHandler) // an EventSource comes back after that, and not after a 503
	}
	w.Header().Set("Content-Type", "application/json")
	if r.URL.Path == "/healthz" {
		_, _ = io.WriteString(w, `{"status":"ok"}`+"\n")
		return
	}
	w.Header().Set("Retry-After", "1")
	w.Header().Set("Connection", "close")
	w.WriteHeader(http.StatusServiceUnavailable)
	_, _ = io.WriteString(w, `{"error":{"code":"unavailable","message":"this process is waiting for NATS; its log says why"}}`+"\n")
}

func (l *lobby) await(patient bool) (opened bool) {
	select {
	case <-l.opened:
		return true
	default:
		if !patient {
			return false
		}
	}
	select {
	case <-l.opened:
		return true
	case <-time.After(lobbyWait):
		return false
	}
}

// awaitStore opens the store as soon as NATS is there. What waiting cannot mend, such as a wrong password, is an error.
func (p *process) awaitStore(ctx context.Context, opts streams.Options) (*streams.Store, error) {
	complain := rate.Sometimes{Interval: 30 * time.Second}
	for {
		store, err := streams.Open(ctx, opts)
		if !errors.Is(err, streams.ErrUnavailable) || p.lobby == nil {
			return store, err
		}
		complain.Do(func() { p.log.Warn("waiting for NATS", "error", err) })
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(openPause):
		}
	}
}
