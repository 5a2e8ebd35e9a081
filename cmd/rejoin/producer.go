package main

import (
	"context"
	"fmt"

	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/internal/demo"
	"github.com/rejoin-stream/rejoin/producer"
	"github.com/rejoin-stream/rejoin/streams"
)

const demoBackend = "demo"

func producerCommand() *cli.Command {
	return configured(config.Producer, &cli.Command{
		Name:  "producer",
		Usage: "call backends and write their events",
	}, role{producer: true}.run)
}

func (p *process) prepareProducer(ctx context.Context, _ endpoint) (begin func(), err error) {
	var backends []producer.Backend
	for _, b := range p.cfg.Backends {
		backends = append(backends, producer.Backend{
			Name: b.Name, URL: b.URL, Headers: b.Headers, Methods: b.Methods,
			Dialect: b.Dialect, Recovery: b.Recovery, RecoveryTimeout: b.RecoveryTimeout, Limits: streams.Limits(b.Limits),
		})
	}
	if p.cfg.Demo {
		// A real HTTP backend, so that the demo takes the same path as any other.
		local, err := p.listen("--demo", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		p.serveHTTP(local, demo.Handler())
		backends = append(backends, producer.Backend{Name: demoBackend, URL: local.url()})
	}

	worker := producer.New(p.store, producer.Options{
		MaxRuns: p.cfg.MaxRuns, MaxAttempts: p.cfg.MaxAttempts,
		Lease: p.cfg.Lease, DrainTimeout: p.cfg.DrainTimeout,
		Logger: p.log, Metrics: p.metrics,
	})
	for _, b := range backends {
		if err := worker.Proxy(b); err != nil {
			return nil, fmt.Errorf("--backend %s: %w", b.Name, err)
		}
	}
	return func() { p.background(ctx, worker.Run) }, nil
}
