package embedded

import (
	"context"
	"log/slog"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

// maxRestartPause spaces the restarts while the disk goes on failing.
const maxRestartPause = 30 * time.Second

// heal restarts the server whenever it has stopped taking writes, until ctx ends.
func (s *Server) heal(ctx context.Context, config *server.Options, log *slog.Logger) {
	var pause time.Duration
	var restarted time.Time
	every(ctx, time.Second/2, func() {
		ns := s.nats.Load()
		sound := ns.Running() && ns.JetStreamEnabled() // a full disk turns JetStream off
		if sound && !s.writeFailed.Load() || time.Since(restarted) < pause {
			return
		}
		if pause = min(max(2*pause, time.Second), maxRestartPause); time.Since(restarted) > 2*maxRestartPause {
			pause = time.Second
		}
		log.Error("embedded NATS cannot store, and is being restarted; check the disk's room and `ulimit -n`")
		shutDown(ns)
		ns, err := s.launch(config, log)
		if restarted = time.Now(); err != nil {
			log.Error("the restart failed, and will be repeated", "error", err)
			return
		}
		s.nats.Store(ns)
	})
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
