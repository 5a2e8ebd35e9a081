package gateway

import (
	"net/http"
	"strings"

	"github.com/rejoin-stream/rejoin/internal/auth"
	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams"
)

// access is who may use a route when authentication is on.
type access int

const (
	anyone    access = iota
	readers          // users, and a read token for the run in the path
	users            // any key, or a JWT
	keys             // an API key or an operator key
	operators        // an operator key, or while there is none an API key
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
		return otherRun()
	case p.User != "" && who >= keys:
		return refuse(http.StatusForbidden, "forbidden", "this route needs an API key")
	case who == operators && !c.auth.Oversees(p):
		return refuse(http.StatusForbidden, "forbidden", "this route is about the whole installation, and needs an --operator-key")
	}
	if c.caller, err = p.ActingFor(c.namedTenant(p)); err != nil {
		return badRequest("%v", err)
	}
	c.scope = streams.Scope{Tenant: c.caller.Tenant, User: p.User}
	c.body = c.store.Memory().Hold(fair.Party(c.scope))
	return nil
}

// namedTenant is the one that an operator asks to act for. On the drop-in routes the query is the backend's.
func (c *call) namedTenant(p auth.Principal) string {
	if !p.Operator {
		return ""
	}
	if name := c.r.Header.Get("Rejoin-Tenant"); name != "" || !strings.HasPrefix(c.r.URL.Path, "/v1/") {
		return unescape(name)
	}
	return c.r.URL.Query().Get("tenant")
}

// mayRead keeps a read token to the run that it was made for, when another has taken the id.
func (c *call) mayRead(run *streams.Run) error {
	if c.caller.Instance != "" && c.caller.Instance != run.Instance {
		return otherRun()
	}
	return nil
}

func otherRun() error {
	return refuse(http.StatusNotFound, "not_found", "this read token is for another run")
}

// read opens a run that the caller may read.
func (s *socket) read(id string, after streams.Cursor) (*streams.Reader, error) {
	r, err := s.store.Read(s.ctx, s.scope, id, after)
	if err != nil {
		return nil, err
	}
	if err := s.mayRead(r.Run); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// ofTenant is a tenant's own setting, or else the one for "*".
func ofTenant[T any](settings map[string]T, tenant string) T {
	if own, ok := settings[tenant]; ok {
		return own
	}
	return settings["*"]
}
