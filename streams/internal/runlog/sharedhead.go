package runlog

import (
	"context"
	"fmt"
	"sync"

	"github.com/rejoin-stream/rejoin/streams/internal/format"
	"github.com/rejoin-stream/rejoin/streams/internal/jet"
)

// sharedHead lets a crowd that opens one run share its lookups. Nobody joins a
// reading that has begun, which could miss what was stored before they came:
// they share the next.
type sharedHead struct {
	mu   sync.Mutex
	busy bool
	next *reading
}

type reading struct {
	done chan struct{}
	run  *format.Snapshot
	err  error
}

// load reads the run as its tenant sees it.
func (h *sharedHead) load(ctx context.Context, l *Log, r format.Ref) (*format.Snapshot, error) {
	h.mu.Lock()
	if h.next == nil {
		h.next = &reading{done: make(chan struct{})}
	}
	mine, idle := h.next, !h.busy
	h.busy = true
	h.mu.Unlock()
	if idle {
		go h.serve(l, r)
	}
	select {
	case <-mine.done:
		return mine.run, mine.err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: %w", jet.ErrUnavailable, context.Cause(ctx))
	}
}

// serve does readings until none is wanted. Closing the store fails them at once.
func (h *sharedHead) serve(l *Log, r format.Ref) {
	for {
		h.mu.Lock()
		wanted := h.next
		h.next, h.busy = nil, wanted != nil
		h.mu.Unlock()
		if wanted == nil {
			return
		}
		wanted.run, _, wanted.err = l.Load(l.conn.Context(), format.Scope{Tenant: r.Tenant}, r)
		close(wanted.done)
	}
}
