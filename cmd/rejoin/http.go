package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"
)

const (
	maxHeaderBytes  = 64 << 10
	maxHTTP2Streams = 1000
	// idleTimeout is longer than the usual load balancer's, so that the balancer
	// never reuses a connection that we are closing.
	idleTimeout = 2 * time.Minute
	// closeGrace is what requests still open after the drain get to finish.
	closeGrace = 5 * time.Second
)

// endpoint is a bound port. It speaks TLS if it has a certificate.
type endpoint struct {
	net.Listener
	cert *certificate
}

func (e endpoint) url() string {
	if e.cert != nil {
		return "https://" + e.Addr().String()
	}
	return "http://" + e.Addr().String()
}

func (p *process) listen(flag, address string) (endpoint, error) {
	listener, err := new(net.ListenConfig).Listen(p.stopping, "tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return endpoint{}, fmt.Errorf("cannot listen on %s: address already in use; stop what is using it or choose another %s", address, flag)
	}
	if err != nil {
		return endpoint{}, fmt.Errorf("%s: %w", flag, err)
	}
	p.onStop(func() { _ = listener.Close() })
	return endpoint{Listener: listener}, nil
}

// serveHTTP speaks HTTP/1.1 and HTTP/2. It sets no time-out on a whole request
// or response: streams last for hours.
func (p *process) serveHTTP(on endpoint, handler http.Handler) (stop func()) {
	server := &http.Server{
		Handler:           handler,
		Protocols:         new(http.Protocols),
		ReadHeaderTimeout: p.cfg.HTTP.ReadTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		HTTP2:             &http.HTTP2Config{MaxConcurrentStreams: maxHTTP2Streams, WriteByteTimeout: p.cfg.HTTP.WriteTimeout},
		ErrorLog:          slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(on.cert == nil)
	serve := server.Serve
	if on.cert != nil {
		server.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: on.cert.get}
		serve = func(l net.Listener) error { return server.ServeTLS(l, "", "") }
	}

	go func() {
		if err := serve(on.Listener); !errors.Is(err, http.ErrServerClosed) {
			p.fail(fmt.Errorf("serving HTTP on %s: %w", on.Addr(), err))
		}
	}()
	stop = sync.OnceFunc(func() {
		ctx, cancel := context.WithTimeout(context.Background(), closeGrace)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			_ = server.Close()
		}
	})
	p.onStop(stop)
	return stop
}
