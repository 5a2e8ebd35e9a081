// Package embedded runs a NATS server with JetStream inside this process. It
// is a whole server with file storage, so the nats CLI and other rejoin
// processes can connect to it. Only one server at a time can use a directory.
package embedded

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"
	"github.com/nats-io/nats-server/v2/server"
)

// Files in the directory, next to JetStream's own.
const (
	lockFile = "lock"
	urlFile  = "nats-url"
)

// unlimitedStore leaves the limit to the streams. A server with a limit of its
// own skips, at start-up, any stored stream that reserves more.
const unlimitedStore = 1 << 60

// leftToFlusher is the server's own interval, at which it still compacts its files.
const leftToFlusher = 2 * time.Minute

// Options configure the server. Only Dir is required.
type Options struct {
	// Listen is HOST:PORT. The default is a free port on loopback.
	Listen string
	// Dir holds the streams. It is created if it is missing.
	Dir string
	// Sync is the time between flushes to disk. The default is one second.
	Sync time.Duration
	// SyncAlways flushes before every acknowledgement.
	SyncAlways bool
	// Logger gets the server's warnings and errors, and its notices at debug level.
	Logger *slog.Logger
}

// Server is a running NATS server. A failed disk write stops a stream until
// its server restarts, so this one then restarts itself, at the same address.
type Server struct {
	nats atomic.Pointer[server.Server]
	// writeFailed is set by the log, which hears of a failed write before the health check does.
	writeFailed atomic.Bool
	url         string
	lock        *flock.Flock
	stop        context.CancelFunc
	flush       func() // a last time
	work        sync.WaitGroup
}

// Start returns once the stored streams are recovered and clients can connect.
func Start(opts Options) (*Server, error) {
	config, err := serverOptions(opts)
	if err != nil {
		return nil, err
	}
	lock, err := lockDir(opts.Dir)
	if err != nil {
		return nil, err
	}
	_ = os.Remove(filepath.Join(opts.Dir, urlFile)) // An earlier server's, if there was one.
	log := cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	s := &Server{lock: lock, flush: func() {}}
	ns, err := s.launch(config, log)
	if err != nil {
		return nil, errors.Join(err, lock.Unlock())
	}
	ctx, stop := context.WithCancel(context.Background())
	s.url, s.stop = ns.ClientURL(), stop
	s.nats.Store(ns)
	if err := os.WriteFile(filepath.Join(opts.Dir, urlFile), []byte(s.url), 0o600); err != nil {
		s.Close()
		return nil, fmt.Errorf("embedded NATS: %w", err)
	}
	if address, ok := ns.Addr().(*net.TCPAddr); ok {
		config.Port = address.Port
	}
	s.work.Go(func() { s.heal(ctx, config, log) })
	if config.SyncInterval == leftToFlusher && !opts.SyncAlways {
		flusher := newFlusher(opts.Dir)
		s.flush = func() { flusher.flushOrLog(log) }
		s.work.Go(func() { every(ctx, cmp.Or(opts.Sync, time.Second), s.flush) })
	}
	return s, nil
}

func (s *Server) launch(config *server.Options, to *slog.Logger) (*server.Server, error) {
	ns, err := server.NewServer(config.Clone())
	if err != nil {
		return nil, fmt.Errorf("embedded NATS: %w", err)
	}
	s.writeFailed.Store(false)
	log := newServerLog(to, &s.writeFailed)
	ns.SetLoggerV2(log, false, false, false)
	ns.Start()
	if err = log.started(); err != nil {
		err = fmt.Errorf("embedded NATS cannot start: %w", err)
	} else if !ns.ReadyForConnections(10 * time.Second) {
		err = errors.New("embedded NATS started but does not accept connections")
	}
	if err != nil {
		shutDown(ns)
		return nil, err
	}
	return ns, nil
}

func shutDown(ns *server.Server) {
	ns.Shutdown()
	ns.WaitForShutdown()
}

// URL is where clients on this machine connect.
func (s *Server) URL() string { return s.url }

// Close flushes the streams, stops the server and frees the directory.
func (s *Server) Close() {
	s.stop()
	s.work.Wait()
	shutDown(s.nats.Load())
	s.flush()
	_ = s.lock.Unlock() // The lock also ends with the process.
}

// Running returns the URL of the server that is using dir, if there is one.
func Running(dir string) (url string, ok bool) {
	stored, err := os.ReadFile(filepath.Join(dir, urlFile))
	if err != nil {
		return "", false
	}
	// The file outlives a killed server; the lock does not.
	lock := flock.New(filepath.Join(dir, lockFile))
	if free, err := lock.TryLock(); free || err != nil {
		_ = lock.Unlock()
		return "", false
	}
	return string(stored), true
}

func serverOptions(opts Options) (*server.Options, error) {
	if opts.Dir == "" {
		return nil, errors.New("embedded NATS needs a data directory")
	}
	host, portText, err := net.SplitHostPort(cmp.Or(opts.Listen, "127.0.0.1:0"))
	if err != nil {
		return nil, fmt.Errorf("embedded NATS: %w", err)
	}
	port, err := strconv.Atoi(portText)
	if err != nil {
		return nil, fmt.Errorf("embedded NATS: port %q is not a number", portText)
	}
	interval := leftToFlusher
	if runtime.GOOS == "windows" { // there the server could not remove a file that the flusher has open
		interval = cmp.Or(opts.Sync, time.Second)
	}
	// JetStreamMaxMemory stays unset: given both limits, the server skips the
	// code that applies the sync settings.
	return &server.Options{
		ServerName:        "rejoin",
		Host:              host,
		Port:              cmp.Or(port, server.RANDOM_PORT),
		NoSigs:            true,
		JetStream:         true,
		StoreDir:          opts.Dir,
		JetStreamMaxStore: unlimitedStore,
		SyncInterval:      interval,
		SyncAlways:        opts.SyncAlways,
	}, nil
}

// lockDir keeps a second server out: two on one directory would corrupt it.
func lockDir(dir string) (*flock.Flock, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the data directory: %w; choose another --data-dir", err)
	}
	lock := flock.New(filepath.Join(dir, lockFile))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("cannot lock the data directory: %w; choose another --data-dir", err)
	}
	if !locked {
		return nil, fmt.Errorf("the data directory %s is in use by another rejoin; stop that one or choose another --data-dir", dir)
	}
	return lock, nil
}
