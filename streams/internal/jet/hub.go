package jet

import (
	"context"
	"errors"
	"sync"

	"github.com/nats-io/nats.go"
)

// hubBacklog is the most messages waiting for dispatch. NATS drops what does
// not fit, which is safe: every listener has a way to find out what it missed.
const hubBacklog = 32768

// hub serves all of a store's core subscriptions from one goroutine, where
// nats.go would give each its own.
type hub struct {
	nc    *nats.Conn
	inbox chan *nats.Msg

	mu       sync.RWMutex
	handlers map[*nats.Subscription]func(*nats.Msg)
}

func newHub(nc *nats.Conn) *hub {
	return &hub{nc: nc, inbox: make(chan *nats.Msg, hubBacklog), handlers: map[*nats.Subscription]func(*nats.Msg){}}
}

// listen calls handle, which must not block, for each message on subject until stop.
func (h *hub) listen(subject string, handle func(*nats.Msg)) (stop func(), err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	sub, err := h.nc.ChanSubscribe(subject, h.inbox)
	if err != nil {
		return nil, errors.Join(ErrUnavailable, err)
	}
	h.handlers[sub] = handle
	return func() {
		h.mu.Lock()
		delete(h.handlers, sub)
		h.mu.Unlock()
		_ = sub.Unsubscribe() // fails only once the connection is closed
	}, nil
}

func (h *hub) dispatch(ctx context.Context) {
	for {
		select {
		case msg := <-h.inbox:
			h.mu.RLock()
			handle := h.handlers[msg.Sub]
			h.mu.RUnlock()
			if handle != nil {
				handle(msg)
			}
		case <-ctx.Done():
			return
		}
	}
}
