package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/config"
	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams"
	"github.com/rejoin-stream/rejoin/streams/admin"
	"github.com/rejoin-stream/rejoin/streams/embedded"
)

const secretFile = "secret"

// openStore connects to NATS, starting it first if it is embedded.
func (p *process) openStore(ctx context.Context, name string) (conn streams.Connection, err error) {
	cfg, secret := p.cfg, p.cfg.Auth.Secret
	conn = connection(cfg.NATS)
	if cfg.NATS.Embedded() {
		server, err := embedded.Start(embedded.Options{
			Listen: cfg.NATS.Listen, Dir: cfg.NATS.DataDir,
			Sync: cfg.NATS.Sync, SyncAlways: cfg.NATS.Sync == 0, Logger: p.log,
		})
		if err != nil {
			return conn, err
		}
		p.onStop(server.Close)
		conn.URL = server.URL()
		if secret == "" {
			if secret, err = keptSecret(cfg.NATS.DataDir); err != nil {
				return conn, err
			}
		}
	}
	p.secrets = append([]string{secret}, cfg.Auth.OldSecrets...)

	opts := streams.Options{
		Connection: conn, Name: "rejoin " + name, Secrets: p.secrets,
		Replicas: cfg.Store.Replicas, Shards: cfg.Store.Shards, MaxStore: given(cfg, "max-store", cfg.Store.MaxSize),
		CompactAfter:   given(cfg, "compact-after", cfg.Store.CompactAfter),
		MaxBatchEvents: cfg.Store.MaxBatchEvents, Limits: streams.Limits(cfg.Limits), Logger: p.log, Metrics: p.metrics,
	}
	opts.Limits.MaxRunTime = given(cfg, "max-run-time", cfg.Limits.MaxRunTime)
	if cfg.NATS.Embedded() { // its caches need a part too
		opts.Memory = fair.MemoryLimit()() / 3
	}
	if !p.gateway { // a gateway's comes with manageStore
		opts.Retention = given(cfg, "retention", cfg.Store.Retention)
	}
	if p.store, err = p.awaitStore(ctx, opts); err != nil {
		return conn, err
	}
	p.onStop(p.store.Close)
	return conn, nil
}

// manageStore applies a gateway's settings to the store. That can delete runs, so it comes when all else has been checked.
func (p *process) manageStore(ctx context.Context, conn streams.Connection) error {
	var longest time.Duration
	for _, b := range p.cfg.Backends {
		longest = max(longest, b.Limits.MaxRunTime)
	}
	if err := p.store.Manage(ctx, given(p.cfg, "retention", p.cfg.Store.Retention), longest); err != nil {
		return err
	}
	for _, f := range checkDisk(ctx, p.cfg.NATS, conn) {
		p.log.Warn(f.Detail + "; " + f.Advice)
	}
	return nil
}

// given is a setting's value, or zero if it is unset, which to the store means what it has.
func given[T any](cfg *config.Config, name string, value T) (result T) {
	if !cfg.Unset(name) {
		result = value
	}
	return result
}

func checkDisk(ctx context.Context, n config.NATS, conn streams.Connection) []admin.Finding {
	if free, known := freeBytes(n.DataDir); known && n.Embedded() {
		return admin.CheckDisk(ctx, conn, free)
	}
	return nil
}

// reachStore finds an existing store for an operator's command: the NATS that
// is named, else the serve that has the data directory, else the directory itself.
func reachStore(n config.NATS) (conn streams.Connection, release func(), err error) {
	conn, release = connection(n), func() {}
	if !n.Embedded() {
		return conn, release, nil
	}
	if url, ok := embedded.Running(n.DataDir); ok {
		conn.URL = url
		return conn, release, nil
	}
	if _, err := os.Stat(filepath.Join(n.DataDir, "jetstream")); err != nil {
		return conn, nil, fmt.Errorf("there is no rejoin data in %s; name the directory with --data-dir, or a server with --nats", n.DataDir)
	}
	note("No rejoin is running on %s; opening it directly.", n.DataDir)
	server, err := embedded.Start(embedded.Options{Dir: n.DataDir})
	if err != nil {
		return conn, nil, err
	}
	conn.URL = server.URL()
	return conn, server.Close, nil
}

func connection(n config.NATS) streams.Connection {
	return streams.Connection{
		URL: strings.Join(n.URLs, ","), Context: n.Context, Domain: n.Domain, Creds: n.Creds,
		TLSCA: n.TLSCA, TLSCert: n.TLSCert, TLSKey: n.TLSKey,
	}
}

// publicAddress drops the credentials from each URL.
func publicAddress(conn streams.Connection) string {
	if conn.URL == "" {
		return "context:" + conn.Context
	}
	return regexp.MustCompile(`[^/,]*@`).ReplaceAllString(conn.URL, "")
}

// keptSecret returns the data directory's secret, making it on first use. The
// caller holds the directory's lock.
func keptSecret(dir string) (string, error) {
	path := filepath.Join(dir, secretFile)
	stored, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		stored = []byte(rand.Text() + rand.Text() + "\n")
		err = writeDurably(path, stored)
	}
	if err != nil {
		return "", fmt.Errorf("the secret in the data directory: %w", err)
	}
	secret := strings.TrimSpace(string(stored))
	if secret == "" {
		return "", fmt.Errorf("%s is empty; put the secret back, or delete the file to have a new one made", path)
	}
	return secret, nil
}

// writeDurably leaves the whole file or none of it, even after a power cut.
func writeDurably(path string, content []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
