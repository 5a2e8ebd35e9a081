package main

import (
	"context"
	"log/slog"
	"os"
	"time"

	"github.com/rejoin-stream/rejoin/config"
)

func newLogger(cfg *config.Config) *slog.Logger {
	options := &slog.HandlerOptions{Level: cfg.LogLevel}
	if cfg.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

// logReady writes its line at every log level: scripts wait for it, and with
// port 0 it is the only place to learn the address.
func (p *process) logReady(ctx context.Context, role string, public endpoint, natsAddress, metricsAddress string) {
	line := slog.NewRecord(time.Now(), slog.LevelInfo, "ready", 0)
	line.Add("role", role, "http", public.Addr().String(), "nats", natsAddress)
	if metricsAddress != "" {
		line.Add("metrics", metricsAddress)
	}
	if p.gateway {
		line.Add("console", public.url()+"/")
	}
	line.Add("version", buildVersion())
	_ = p.log.Handler().Handle(ctx, line)
}
