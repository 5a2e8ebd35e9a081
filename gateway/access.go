package gateway

import (
	"net/http"

	"github.com/rejoin-stream/rejoin/streams"
)

// access is who may use a route when authentication is on.
type access int

const (
	anyone    access = iota
	readers          // users, and a read token for the run in the path
	users            // an API key or a JWT
	operators        // an API key
)

func (c *call) authorize(who access) error {
	if who == anyone {
		return nil
	}
	p, err := c.auth.Authenticate(c.r)
	switch {
	case err != nil:
		c.w.Header().Set("WWW-Authenticate", `Bearer realm="rejoin"`)
		return refuse(http.StatusUnauthorized, "unauthorized", "%v", err)
	case p.Run != "" && who != readers:
		return refuse(http.StatusForbidden, "forbidden", "a read token can only read its run; use an API key or a JWT")
	case p.Run != "" && p.Run != c.param("id"):
		return refuse(http.StatusNotFound, "not_found", "this read token is for another run")
	case p.User != "" && who == operators:
		return refuse(http.StatusForbidden, "forbidden", "this route needs an API key")
	}
	c.scope = streams.Scope{Tenant: p.Tenant, User: p.User}
	return nil
}
