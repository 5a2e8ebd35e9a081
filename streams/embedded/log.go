package embedded

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
)

// serverLog passes the server's log to slog. The server reports a failed start
// only by logging it, so fatal messages are kept back until started is called.
type serverLog struct {
	log         *slog.Logger
	writeFailed *atomic.Bool

	mu      sync.Mutex
	running bool
	fatal   error
}

func newServerLog(log *slog.Logger, writeFailed *atomic.Bool) *serverLog {
	return &serverLog{log: log.With("part", "nats"), writeFailed: writeFailed}
}

// started ends start-up and returns what made it fail, if anything did.
func (l *serverLog) started() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.running = true
	return l.fatal
}

func (l *serverLog) Fatalf(format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running {
		l.Errorf(format, args...)
		return
	}
	message := fmt.Sprintf(format, args...)
	if strings.HasPrefix(format, "Error listening") {
		message += "; choose another --nats-listen, or use the NATS that is there with --nats"
	}
	l.fatal = errors.New(message)
}

func (l *serverLog) Errorf(format string, args ...any)  { l.write(slog.LevelError, format, args) }
func (l *serverLog) Warnf(format string, args ...any)   { l.write(slog.LevelWarn, format, args) }
func (l *serverLog) Noticef(format string, args ...any) { l.write(slog.LevelDebug, format, args) }
func (l *serverLog) Debugf(string, ...any)              {}
func (l *serverLog) Tracef(string, ...any)              {}

func (l *serverLog) write(level slog.Level, format string, args []any) {
	if strings.Contains(strings.ToLower(format), "critical write error") {
		l.writeFailed.Store(true)
	}
	l.log.Log(context.Background(), level, strings.TrimSpace(fmt.Sprintf(format, args...)))
}
