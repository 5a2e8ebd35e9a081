package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/internal/auth"
	"github.com/rejoin-stream/rejoin/internal/webhook"
	"github.com/rejoin-stream/rejoin/streams"
)

// role says which parts a server process runs.
type role struct{ gateway, producer bool }

func (r role) kind() config.Command {
	switch {
	case !r.producer:
		return config.Gateway
	case !r.gateway:
		return config.Producer
	}
	return config.Serve
}

// process is a running server: its parts, and how to stop them.
type process struct {
	role
	cfg     *config.Config
	log     *slog.Logger
	metrics *prometheus.Registry
	store   *streams.Store
	secrets []string // the current one first
	reload  func(auth.Options) error
	lobby   *lobby // nil with the embedded server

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
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP) // to the very end, so that it never kills

	err := p.start(p.stopping, cmd.Name)
	if err == nil {
		for p.stopping.Err() == nil {
			select {
			case <-hangUps:
				p.reloadKeys(cmd)
			case <-p.stopping.Done():
			}
		}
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
	if err := checkSettings(p.cfg); err != nil {
		return err
	}
	p.warnOf(p.cfg)
	// Ports come first, so that a taken one is reported before anything is written.
	public, err := p.listen("--listen", p.cfg.HTTP.Listen)
	if err != nil {
		return err
	}
	public.Listener = p.shareDescriptors(public.Listener)
	if public.cert, err = loadCertificate(p.cfg.HTTP, p.log); err != nil {
		return err
	}
	metricsAddress, err := p.startMetrics()
	if err != nil {
		return err
	}
	if !p.cfg.NATS.Embedded() {
		p.openLobby(public)
	}
	conn, err := p.openStore(ctx, name)
	if err != nil {
		return err
	}
	// Every part checks its settings before the first of them begins, or the store is changed.
	parts := []func(context.Context, endpoint) (begin func(), err error){p.prepareWebhook, p.prepareProbes}
	if p.gateway {
		parts[1] = p.prepareGateway
	}
	if p.producer {
		parts = append(parts, p.prepareProducer)
	}
	begins := make([]func(), len(parts))
	for i, prepare := range slices.Backward(parts) { // the webhook last, since it subscribes
		if begins[i], err = prepare(ctx, public); err != nil {
			return err
		}
	}
	if p.gateway {
		if err := p.manageStore(ctx, conn); err != nil {
			return err
		}
	}
	for _, begin := range begins {
		begin()
	}
	p.logReady(ctx, name, public, publicAddress(conn), metricsAddress)
	return nil
}

func (p *process) prepareWebhook(ctx context.Context, _ endpoint) (begin func(), err error) {
	if p.cfg.Webhook == "" {
		return func() {}, nil
	}
	sender, err := webhook.New(ctx, p.store, webhook.Options{
		URL: p.cfg.Webhook, Secret: p.cfg.WebhookSecret, Logger: p.log, Metrics: p.metrics,
	})
	return func() { p.background(ctx, sender.Run) }, err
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
