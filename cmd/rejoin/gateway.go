package main

import (
	"context"
	"slices"

	"github.com/urfave/cli/v3"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/gateway"
	"github.com/rejoin-stream/rejoin/streams"
)

func gatewayCommand() *cli.Command {
	return configured(config.Gateway, &cli.Command{
		Name:  "gateway",
		Usage: "serve the HTTP API and the console",
	}, role{gateway: true}.run)
}

func (p *process) prepareGateway(ctx context.Context, public endpoint) (begin func(), err error) {
	g, err := gateway.New(p.lasting(ctx), p.store, p.gatewayOptions())
	return func() {
		p.reload = g.Reload
		p.open(public, g)
		p.onStop(func() {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), p.cfg.HTTP.DrainDelay+p.cfg.HTTP.DrainSpread+closeGrace)
			defer cancel()
			g.Drain(ctx)
		})
	}, err
}

func (p *process) gatewayOptions() gateway.Options {
	var backends []gateway.Backend
	for _, b := range p.cfg.Backends {
		backends = append(backends, gateway.Backend{
			Name: b.Name, URL: b.URL, Dialect: b.Dialect, Limits: streams.Limits(b.Limits), CancelUnread: b.CancelUnread,
			ForwardUser: slices.Contains(b.Forward, "user"), ForwardJWT: slices.Contains(b.Forward, "jwt"),
		})
	}
	if p.cfg.Demo {
		backends = append(backends, gateway.Backend{Name: demoBackend})
	}
	a, h := p.cfg.Auth, p.cfg.HTTP
	return gateway.Options{
		Backends:    backends,
		Auth:        authOptions(p.cfg, p.secrets),
		CORSOrigins: h.CORSOrigins, AllowedHosts: h.AllowedHosts, Insecure: a.Insecure,
		Heartbeat: h.Heartbeat, WriteTimeout: h.WriteTimeout, ReadTimeout: h.ReadTimeout,
		DrainDelay: h.DrainDelay, DrainSpread: h.DrainSpread,
		MaxBodySize: h.MaxBodySize, MaxJSONDepth: h.MaxJSONDepth, MaxReaders: h.MaxReaders,
		MaxLiveRuns: h.MaxLiveRuns, StartRate: h.StartRate, TenantMaxStore: p.cfg.TenantMaxStore, TenantBackends: p.cfg.TenantBackends,
		Version: buildVersion(), Demo: p.cfg.Demo,
		Logger: p.log, Metrics: p.metrics, ServeMetrics: p.cfg.MetricsListen == "",
	}
}
