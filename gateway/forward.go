package gateway

// What of a caller's request is sent on to a backend.

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/rejoin-stream/rejoin/internal/auth"
	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

// party is whose backend a route is for.
type party bool

const (
	// ownBackend is the app's, which needs to know who is calling.
	ownBackend party = true
	// thirdParty is not told, unless it asks.
	thirdParty party = false
)

// expectation is what a request shows of its reply, for a caller that resumes by our ids.
func expectation(b Backend, req wire.Request) wire.Expectation {
	x := wire.Expect(b.URL, wire.Dialect(b.Dialect), req)
	x.OwnIDs = false
	return x
}

// proxied describes a run that sends a request to a backend. Headers are no
// part of its identity: an SDK that repeats a request changes some.
func (c *call) proxied(b Backend, req wire.Request, expect wire.Expectation, whose party) (streams.Start, error) {
	if _, err := wire.JoinURL(cmp.Or(b.URL, "http://backend"), req.Path); err != nil {
		return streams.Start{}, refuse(http.StatusBadRequest, "bad_path", "%v", err)
	}
	req.Path = c.auth.StripQuery(req.Path)
	req.Header = c.backendHeader(b, req.Header, expect.OwnIDs, whose == ownBackend || b.ForwardUser)
	return streams.Start{
		Backend: b.Name, Limits: b.Limits, CancelUnread: b.CancelUnread, Request: req.Encode(), Expect: expect.Encode(),
		Identity: [][]byte{[]byte(req.Method + withoutCompact(req.Path)), req.Body},
	}, nil
}

func (c *call) backendHeader(b Backend, given http.Header, ownIDs, identified bool) http.Header {
	h := wire.EndToEnd(given)
	var jwt string
	if b.ForwardJWT && c.scope.User != "" {
		jwt = auth.Credential(c.r)
	}
	c.auth.Strip(h, jwt)
	for name := range h {
		// CGI and WSGI servers read an underscore as a hyphen.
		if strings.HasPrefix(name, "Rejoin-") || strings.HasPrefix(name, "Rejoin_") || name == "Last-Event-Id" && !ownIDs || name == "Cookie" && !identified {
			delete(h, name)
		}
	}
	for _, name := range []string{"Traceparent", "Tracestate"} {
		if value := c.r.Header.Get(name); value != "" && h.Get(name) == "" {
			h.Set(name, value)
		}
	}
	if jwt != "" {
		// Authorization may be taken, by the caller's key for the backend or by a configured one.
		if h.Set("Rejoin-Jwt", jwt); h.Get("Authorization") == "" {
			h.Set("Authorization", "Bearer "+jwt)
		}
	}
	if identified {
		if h.Set("Rejoin-Tenant", headerText(c.scope.Tenant)); c.scope.User != "" {
			h.Set("Rejoin-User", headerText(c.scope.User))
		}
	}
	return h
}

// headerText percent-encodes only what a header cannot carry unchanged, so that usual ids read as they are.
func headerText(text string) string {
	var out strings.Builder
	for _, b := range []byte(text) {
		if b <= ' ' || b > '~' || b == '%' {
			fmt.Fprintf(&out, "%%%02X", b)
		} else {
			out.WriteByte(b)
		}
	}
	return out.String()
}

// backendTarget reads the backend and the path below it from a URL of the form /ROUTE/BACKEND/PATH.
func (c *call) backendTarget() (b Backend, path string, err error) {
	segments := strings.SplitN(c.r.URL.EscapedPath(), "/", 4)
	if len(segments) == 4 {
		path = "/" + segments[3]
	}
	if query := c.backendQuery(); query != "" {
		path += "?" + query
	}
	b, err = c.backend(unescape(segments[2]))
	return b, path, err
}

// backendQuery is the query as it came, less the cursor.
func (c *call) backendQuery() string {
	pairs := slices.DeleteFunc(strings.Split(c.r.URL.RawQuery, "&"), func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		return name == "lastEventId" && c.r.Method == http.MethodPost
	})
	return strings.Join(pairs, "&")
}
