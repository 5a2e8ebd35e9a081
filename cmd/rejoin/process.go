package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/internal/webhook"
	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// role says which parts a server process runs.
type role struct{ gateway, producer bool }

// process is a running server: its parts, and how to stop them.
type process struct {
	role
	cfg     *config.Config
	log     *slog.Logger
	metrics *prometheus.Registry
	store   *streams.Store
	secrets []string // the current one first

	stopping context.Context // ends at the first signal, or when a part fails
	fail     context.CancelCauseFunc
	stops    []func()
}

// run starts the parts, waits for a signal and stops them in reverse. So the
// producer drains while readers are still attached, and NATS goes last.
func (r role) run(ctx context.Context, cmd *cli.Command, cfg *config.Config) error {
	p := &process{role: r, cfg: cfg, log: newLogger(cfg), metrics: prometheus.NewRegistry()}
	p.stopping, p.fail = context.WithCancelCause(ctx)
	defer p.fail(nil)
	p.metrics.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	tuneMemory(p.log)

	err := p.start(p.stopping, cmd.Name)
	if err == nil {
		<-p.stopping.Done()
		err = context.Cause(p.stopping)
		p.log.Info("draining; a second signal exits at once")
		defer p.log.Info("stopped")
	}
	for _, stop := range slices.Backward(p.stops) {
		stop()
	}
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func (p *process) start(ctx context.Context, name string) error {
	for _, b := range p.cfg.Backends {
		if _, err := wire.ParseDialect(b.Dialect); err != nil {
			return fmt.Errorf("backend %q: %w", b.Name, err)
		}
	}
	// Ports come first, so that a taken one is reported before anything is written.
	public, err := p.listen("--listen", p.cfg.HTTP.Listen)
	if err != nil {
		return err
	}
	if public.cert, err = loadCertificate(p.cfg.HTTP, p.log); err != nil {
		return err
	}
	metricsAddress, err := p.startMetrics()
	if err != nil {
		return err
	}
	natsAddress, err := p.openStore(ctx, name)
	if err != nil {
		return err
	}
	if err := p.startWebhook(ctx); err != nil {
		return err
	}

	if p.gateway {
		err = p.startGateway(ctx, public)
	} else {
		err = p.startProbes(ctx, public)
	}
	if err != nil {
		return err
	}
	if p.producer {
		if err := p.startProducer(ctx); err != nil {
			return err
		}
	}
	p.logReady(ctx, name, public, natsAddress, metricsAddress)
	return nil
}

func (p *process) startWebhook(ctx context.Context) error {
	if p.cfg.Webhook == "" {
		return nil
	}
	sender, err := webhook.New(ctx, p.store, webhook.Options{
		URL: p.cfg.Webhook, Secret: p.cfg.WebhookSecret, Logger: p.log, Metrics: p.metrics,
	})
	if err != nil {
		return err
	}
	p.background(ctx, sender.Run)
	return nil
}

func (p *process) onStop(stop func()) { p.stops = append(p.stops, stop) }

// lasting returns a context that outlives the signal: it ends when shutdown
// reaches the part that is being started now.
func (p *process) lasting(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	p.onStop(cancel)
	return ctx
}

// background runs a part until shutdown reaches it, and waits for it then. If
// the part fails first, the process stops.
func (p *process) background(ctx context.Context, run func(context.Context) error) {
	done := make(chan struct{})
	p.onStop(func() { <-done })
	ctx = p.lasting(ctx)
	go func() {
		defer close(done)
		switch err := run(ctx); {
		case err == nil, errors.Is(err, context.Canceled):
		case ctx.Err() == nil:
			p.fail(err)
		default:
			p.log.Warn("trouble while stopping", "error", err)
		}
	}()
}
