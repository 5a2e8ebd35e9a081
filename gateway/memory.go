package gateway

import (
	"net/http"
	"time"

	"github.com/rejoin-stream/rejoin/internal/fair"
)

// What a call takes of the process's memory budget.
const (
	// callCost is for a connection's buffers and its goroutine, and detachedCost for a reader that has left net/http.
	callCost, detachedCost = 32 << 10, 16 << 10
	// A body is held as it came, parsed, as the stored request, and sealed.
	bodyCopies = 4
	// listedRunCost is for a run with the most metadata, as read and as JSON.
	listedRunCost = 40 << 10
	// A caller that is sending waits for memory for sendWait, and one that has only asked for askWait.
	sendWait, askWait = 2 * time.Second, 10 * time.Second
)

// cost is what the call holds for as long as it lasts.
func (c *call) cost() int64 {
	size := callCost + len(c.r.RequestURI)
	for name, values := range c.r.Header {
		for _, value := range values {
			size += len(name) + len(value) + 64
		}
	}
	return int64(size)
}

// hold waits for the memory for a body or a reply.
func (c *call) hold(size int64, wait time.Duration) error {
	cost := c.cost()
	if err := c.body.Resize(cost + size); err == nil {
		return nil
	}
	// Waiting takes memory too.
	if err := c.body.Resize(max(cost, c.body.Size())); err != nil {
		return err
	}
	return c.body.Wait(c.ctx, cost+size, time.Now(), wait)
}

func (c *call) holdBody(size int64) error {
	if most := c.store.Memory().Most(); bodyCopies*size > most+most/4 {
		return refuse(http.StatusRequestEntityTooLarge, "body_too_large", "the body is too large for this gateway's memory; its limit must be seven times the largest body, or ten with NATS inside")
	}
	if err := c.hold(bodyCopies*size, sendWait); err != nil {
		return refuse(http.StatusServiceUnavailable, "too_many_bodies", "there is no room for the body: %v; try again", err).after(time.Second)
	}
	return nil
}

// place is what an open stream holds.
type place struct{ stream, memory fair.Hold }

func (c *call) takePlace() (*place, error) {
	who := fair.Party(c.scope)
	p := &place{c.streams.Hold(who), c.store.Memory().Hold(who)}
	if err := p.stream.Resize(1); err != nil {
		return nil, refuse(http.StatusServiceUnavailable, "too_many_readers", "%v; close some, or try again", err).after(time.Second)
	}
	if err := p.memory.Resize(c.cost()); err != nil {
		p.stream.Release()
		return nil, err
	}
	return p, nil
}

func (p *place) leave() {
	p.memory.Release()
	p.stream.Release()
}
