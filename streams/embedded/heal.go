package embedded

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"golang.org/x/time/rate"
)

const (
	// restartPause spaces the restarts if the disk fails again each time.
	restartPause = 5 * time.Second
	// Recovering the streams needs about this much room, and this many files open at once.
	probeBytes, probeFiles = 1 << 20, 32
)

// heal restarts the server whenever it has stopped taking writes, until ctx ends. It waits
// for the disk to work: a server that cannot open or write a stream's files starts without it.
func (s *Server) heal(ctx context.Context, config *server.Options, log *slog.Logger) {
	var restarted time.Time
	complain := rate.Sometimes{Interval: time.Minute}
	every(ctx, time.Second/2, func() {
		ns := s.nats.Load()
		sound := ns.Running() && ns.JetStreamEnabled() // a full disk turns JetStream off
		if sound && !s.writeFailed.Load() || time.Since(restarted) < restartPause {
			return
		}
		if err := probeDisk(config.StoreDir); err != nil {
			complain.Do(func() { log.Error("embedded NATS cannot store; check the disk's room and `ulimit -n`", "error", err) })
			return
		}
		log.Error("embedded NATS has failed a write, and is being restarted")
		shutDown(ns)
		ns, err := s.launch(config, log)
		if restarted = time.Now(); err != nil {
			log.Error("the restart failed, and will be repeated", "error", err)
			return
		}
		s.nats.Store(ns)
	})
}

func probeDisk(dir string) error {
	path := filepath.Join(dir, "probe")
	defer func() { _ = os.Remove(path) }()
	if err := cmp.Or(os.WriteFile(path, make([]byte, probeBytes), 0o600), syncPath(path, os.O_WRONLY)); err != nil {
		return err
	}
	for range probeFiles {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
	}
	return nil
}

func every(ctx context.Context, interval time.Duration, do func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			do()
		case <-ctx.Done():
			return
		}
	}
}
