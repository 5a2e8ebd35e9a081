package gateway

import (
	"errors"
	"net/http"

	"github.com/rejoin-stream/rejoin/internal/answers"
	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams"
)

func (c *call) getMessage() error {
	if err := c.hold(0, askWait); err != nil {
		return err
	}
	r, err := c.store.Read(c.ctx, c.scope, c.param("id"), streams.Cursor{})
	if err != nil {
		return err
	}
	defer r.Close()
	if err := c.mayRead(r.Run); err != nil {
		return err
	}
	defer r.Attend()(true)
	memory := c.store.Memory().Hold(fair.Party(c.scope))
	defer memory.Release()
	pieces, err := answers.Read(c.ctx, c.store, r, answers.Room{Hold: &memory, Most: c.store.Memory().Most() / 2, Wait: askWait})
	if errors.Is(err, answers.ErrTooLarge) {
		return refuse(http.StatusRequestEntityTooLarge, "message_too_large", "the answer is too large for this gateway's memory; read its stream instead, or raise the memory limit")
	}
	if err != nil {
		return err
	}
	r.Close() // a slow caller need not hold its subscription
	c.writeJSONText(c.w, http.StatusOK, append(pieces, []byte("\n"))...)
	return nil
}
