package gateway

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// Backend is what a gateway knows of a backend. Only producers call it.
type Backend struct {
	Name string
	// URL is what a backendUrl must fall under. If it is empty, none does.
	URL string
	// Dialect, if set, is the format assumed until the backend has answered.
	Dialect string
	Limits  streams.Limits
	// ForwardUser has /proxy too tell the backend who is calling, and pass on the caller's cookies.
	ForwardUser bool
	// ForwardJWT passes on the JWT that the caller signed in with, on every route.
	ForwardJWT bool
	// CancelUnread is [streams.Start.CancelUnread] for the starts that do not say.
	CancelUnread time.Duration
}

// checkBackends also returns the shortest time limits that any of them sets.
func checkBackends(backends []Backend) (shortest streams.Limits, err error) {
	for _, b := range backends {
		if _, err := wire.ParseDialect(b.Dialect); err != nil {
			return shortest, fmt.Errorf("backend %q: %w", b.Name, err)
		}
		if idle := b.Limits.IdleTimeout; idle > 0 {
			shortest.IdleTimeout = min(idle, cmp.Or(shortest.IdleTimeout, idle))
		}
		if most := b.Limits.MaxRunTime; most > 0 {
			shortest.MaxRunTime = min(most, cmp.Or(shortest.MaxRunTime, most))
		}
	}
	return shortest, nil
}

func (g *Gateway) configured(name string) (Backend, bool) {
	for _, b := range g.opts.Backends {
		if b.Name == name {
			return b, true
		}
	}
	return Backend{Name: name}, false
}

func (c *call) mayCall(backend string) bool {
	allowed := ofTenant(c.opts.TenantBackends, c.scope.Tenant)
	return allowed == nil || slices.Contains(allowed, backend)
}

// notAllowed does not say whether there is such a backend.
func (c *call) notAllowed(backend string) error {
	allowed := strings.Join(ofTenant(c.opts.TenantBackends, c.scope.Tenant), ", ")
	return refuse(http.StatusForbidden, "backend_not_allowed", "this tenant may call %s, and not %.100q (--tenant-backend)", allowed, backend)
}

// backends are those that the caller's tenant may call.
func (c *call) backends() []Backend {
	return slices.DeleteFunc(slices.Clone(c.opts.Backends), func(b Backend) bool { return !c.mayCall(b.Name) })
}

func (c *call) backendNames() string {
	var names []string
	for _, b := range c.backends() {
		names = append(names, b.Name)
	}
	return cmp.Or(strings.Join(names, ", "), "none")
}

// backend finds a backend by name. A gateway that is given none accepts those that producers serve.
func (c *call) backend(name string) (b Backend, err error) {
	if !c.mayCall(name) {
		return b, c.notAllowed(name)
	}
	b, known := c.configured(name)
	if len(c.opts.Backends) == 0 && name != "" {
		if known, err = c.store.HasBackend(c.ctx, name); err != nil {
			return b, err
		}
	}
	if !known {
		return b, refuse(http.StatusBadRequest, "unknown_backend", "there is no backend %.100q (set: %s); add it with --backend NAME=URL", name, c.backendNames())
	}
	return b, nil
}

// backendAt finds the backend with the longest URL that covers target, and the path below it.
func (c *call) backendAt(target string) (found Backend, path string, err error) {
	var real []Backend
	for _, b := range c.opts.Backends {
		if b.URL == "" {
			continue
		}
		if c.mayCall(b.Name) {
			real = append(real, b)
		}
		if rest, ok := wire.CutURL(b.URL, target); ok && len(b.URL) > len(found.URL) {
			found, path = b, rest
		}
	}
	switch {
	case found.Name != "" && c.mayCall(found.Name):
		return found, path, nil
	case target != "":
		return Backend{}, "", refuse(http.StatusForbidden, "backend_not_allowed", "backendUrl is not under any --backend that this tenant may call; add it with --backend NAME=URL")
	case len(real) == 1:
		return real[0], "", nil
	case len(c.backends()) == 1:
		return c.backends()[0], "", nil
	}
	return found, "", badRequest("backendUrl is needed unless exactly one --backend is set (set: %s)", c.backendNames())
}
