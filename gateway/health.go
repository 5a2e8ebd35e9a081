package gateway

import (
	"net/http"

	"github.com/rejoin-stream/rejoin/streams"
)

func (c *call) healthz() error { return c.reply(http.StatusOK, map[string]string{"status": "ok"}) }

func (c *call) readyz() error {
	err := errDraining
	if !c.unready.Load() {
		err = c.store.Ready(c.ctx)
	}
	if err != nil {
		return err
	}
	return c.healthz()
}

func (c *call) info() error {
	return c.reply(http.StatusOK, map[string]any{"version": c.opts.Version, "auth": c.auth.Enabled(), "demo": c.opts.Demo})
}

func (c *call) health() error {
	health, err := c.store.Health(c.ctx)
	if err != nil {
		return err
	}
	return c.reply(http.StatusOK, struct {
		NATS string `json:"nats"`
		streams.Health
	}{"connected", health})
}

func (c *call) openAPI() error {
	c.w.Header().Set("Content-Type", "application/yaml")
	out := c.deadlined(c.w)
	_, _ = out.Write(openAPI) // a caller that has left needs no reply
	return nil
}
