package gateway

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

const exposedHeaders = "Rejoin-Run-Id, Rejoin-Read-Token, Rejoin-Heartbeat, Rejoin-Verbatim, Rejoin-Compact, Retry-After, Location, X-Should-Retry, X-Stream-Status, Aui-Replay-Content-Length"

// screen applies the rules for browsers, and reports whether the request goes on.
//
// Without authentication, any web page could otherwise start runs on a
// developer's machine (Origin), or read them by rebinding its name to it (Host).
func (g *Gateway) screen(w http.ResponseWriter, r *http.Request) bool {
	h := w.Header()
	h["X-Content-Type-Options"] = []string{"nosniff"}
	open := !g.auth.Enabled()
	if open && !g.knownHost(r.Host) && r.URL.Path != "/healthz" && r.URL.Path != "/readyz" {
		g.fail(w, r, refuse(http.StatusForbidden, "foreign_host", "host %.100q is not served without authentication; add --allow-host or --api-key", r.Host))
		return false
	}
	if len(g.opts.CORSOrigins) > 0 {
		h.Add("Vary", "Origin")
	}
	origin := r.Header.Get("Origin")
	if origin == "" {
		return true
	}
	preflight := r.Method == http.MethodOptions && r.Header.Get("Access-Control-Request-Method") != ""
	switch {
	case slices.ContainsFunc(g.opts.CORSOrigins, func(o string) bool { return strings.EqualFold(o, origin) }):
		h.Set("Access-Control-Allow-Origin", origin)
		h.Set("Access-Control-Allow-Credentials", "true") // cookies may be meant for the backend
	case slices.Contains(g.opts.CORSOrigins, "*"):
		h.Set("Access-Control-Allow-Origin", "*")
	case preflight || open && !g.ownOrigin(r, origin):
		g.fail(w, r, refuse(http.StatusForbidden, "foreign_origin", "pages from %.100q may not call this gateway; add that origin with --cors-origin", origin))
		return false
	default:
		return true
	}
	if !preflight {
		h.Set("Access-Control-Expose-Headers", exposedHeaders)
		return true
	}
	// SDKs bring headers of their own, so all that are asked for are allowed.
	allowed := "Authorization, Content-Type, Last-Event-ID"
	if asked := r.Header.Get("Access-Control-Request-Headers"); asked != "" {
		allowed += ", " + asked
	}
	h.Set("Access-Control-Allow-Headers", allowed)
	methods := "GET, POST, DELETE"
	if asked := r.Header.Get("Access-Control-Request-Method"); !slices.Contains(strings.Split(methods, ", "), asked) {
		methods += ", " + asked // for /proxy
	}
	h.Set("Access-Control-Allow-Methods", methods)
	h.Set("Access-Control-Max-Age", "7200")
	h.Add("Vary", "Access-Control-Request-Headers")
	w.WriteHeader(http.StatusNoContent)
	return false
}

func (g *Gateway) knownHost(hostPort string) bool {
	if g.opts.Insecure && len(g.opts.AllowedHosts) == 0 {
		return true
	}
	host := strings.ToLower((&url.URL{Host: hostPort}).Hostname())
	if host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return true
	}
	if ip, err := netip.ParseAddr(host); err == nil && ip.IsLoopback() {
		return true
	}
	return slices.ContainsFunc(g.opts.AllowedHosts, func(allowed string) bool {
		return strings.EqualFold(allowed, host) || strings.EqualFold(allowed, hostPort)
	})
}

// ownOrigin also believes the browser's word, for when a proxy in between has rewritten Host.
func (g *Gateway) ownOrigin(r *http.Request, origin string) bool {
	u, err := url.Parse(origin)
	if err != nil {
		return false
	}
	return strings.EqualFold(u.Host, r.Host) || r.Header.Get("Sec-Fetch-Site") == "same-origin" && g.knownHost(u.Host)
}
