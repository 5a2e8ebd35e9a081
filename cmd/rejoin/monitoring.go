package main

import (
	"context"
	"io"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/rejoin-stream/rejoin/internal/auth"
)

const readyTimeout = 2 * time.Second

// startMetrics serves --metrics-listen, if it is set, and returns its address.
func (p *process) startMetrics() (string, error) {
	if p.cfg.MetricsListen == "" {
		return "", nil
	}
	listener, err := p.listen("--metrics-listen", p.cfg.MetricsListen)
	if err != nil {
		return "", err
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(p.metrics, promhttp.HandlerOpts{}))
	if p.cfg.Pprof {
		mux.HandleFunc("/debug/pprof/", pprof.Index) // Not pprof.Cmdline: flags may hold secrets.
		mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
		mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	}
	p.serveHTTP(listener, mux)
	return listener.Addr().String(), nil
}

// prepareProbes serves health and metrics, all that a process without a gateway has.
func (p *process) prepareProbes(ctx context.Context, public endpoint) (begin func(), err error) {
	mux := http.NewServeMux()
	begin = func() { p.open(public, mux) }
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "ok\n")
	})
	mux.HandleFunc("GET /readyz", p.serveReady)
	keys, err := auth.New(ctx, authOptions(p.cfg, p.secrets))
	if err != nil {
		return nil, err
	}
	if p.reload = keys.Reload; p.cfg.MetricsListen != "" {
		return begin, nil
	}
	metrics := promhttp.HandlerFor(p.metrics, promhttp.HandlerOpts{})
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, r *http.Request) {
		if caller, err := keys.Authenticate(r); err != nil || !keys.Oversees(caller) {
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "metrics need an operator key or, if there is none, an API key", http.StatusUnauthorized)
			return
		}
		metrics.ServeHTTP(w, r)
	})
	return begin, nil
}

func (p *process) serveReady(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), readyTimeout)
	defer cancel()
	switch err := p.store.Ready(ctx); {
	case p.stopping.Err() != nil:
		http.Error(w, "draining", http.StatusServiceUnavailable)
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	default:
		_, _ = io.WriteString(w, "ok\n")
	}
}
