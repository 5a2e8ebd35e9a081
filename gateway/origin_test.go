package gateway

import (
	"net/http"
	"strings"
	"testing"
)

const (
	appOrigin     = "https://app.example"
	foreignOrigin = "https://app.example.other.example"
	allowOrigin   = "Access-Control-Allow-Origin"
)

func TestWithoutAuthForeignPagesAndHostsAreRefusedOnEveryRoute(t *testing.T) {
	w := newWorld(t, setup{Options: Options{CORSOrigins: []string{appOrigin}}})
	for _, route := range routeNames(w.gateway) {
		method, path, _ := strings.Cut(strings.NewReplacer("{", "", "}", "").Replace(route), " ")
		for _, origin := range []string{foreignOrigin, "http://app.example", "http://127.0.0.1:1", "null"} {
			if reply := w.peek(method, path, "", "Origin", origin); method == http.MethodHead {
				same(t, route, reply.Status, 403)
			} else {
				refused(t, reply, 403, "foreign_origin", "--cors-origin")
			}
		}
		// A rebound name makes the page its own origin.
		reply := w.peek(method, path, "", "Host", "rebound.example", "Origin", "http://rebound.example", "Sec-Fetch-Site", "same-origin")
		if path == "/healthz" || path == "/readyz" { // probes come by a pod's address
			same(t, route, reply.Status, 200)
		} else {
			refused(t, reply, 403, "foreign_host", "--allow-host")
		}
	}
	same(t, "runs", w.listed(""), "[]")
	same(t, "the gateway's own page", w.peek(post, "/v1/runs", "", "Origin", w.URL).Status, 201)
}

func TestWhichHostsAreServed(t *testing.T) {
	w := newWorld(t, setup{})
	hosts := []string{
		"localhost:8788", "app.localhost", "127.0.0.1", "[::1]:80",
		"REJOIN.internal:8788", "localhost.other.example", "127.0.0.1.other.example", "192.0.2.1",
	}
	for name, c := range map[string]struct {
		Options
		served int // the first so many hosts
	}{
		"by default":               {Options{}, 4},
		"--allow-host":             {Options{AllowedHosts: []string{"rejoin.internal"}}, 5},
		"--insecure, --allow-host": {Options{Insecure: true, AllowedHosts: []string{"rejoin.internal:8788"}}, 5},
		"--insecure":               {Options{Insecure: true}, 8},
		"--api-key":                {withAuth(), 8},
	} {
		w.Options = c.Options
		n := w.newNode(t)
		for i, host := range hosts {
			same(t, name+": "+host, n.peek(get, "/v1/info", "", "Host", host).Status == 200, i < c.served)
		}
	}
}

func TestCORS(t *testing.T) {
	opts := withAuth()
	opts.CORSOrigins = []string{appOrigin}
	w := newWorld(t, setup{Options: opts, backend: func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set(allowOrigin, "*")
		w.Header().Set("X-Ratelimit-Remaining", "7")
		say(w, "data: 1")
	}})
	holds := func(header http.Header, name string, parts ...string) {
		t.Helper()
		for _, part := range parts {
			if !strings.Contains(strings.Join(header.Values(name), ","), part) {
				t.Errorf("%s is %q, without %s", name, header.Values(name), part)
			}
		}
	}
	asking := []string{"Access-Control-Request-Method", del, "Access-Control-Request-Headers", "rejoin-key,x-stainless-os"}
	preflight := w.want(204, http.MethodOptions, "/v1/runs/r", nil, append(asking, "Origin", appOrigin)...).Header
	holds(preflight, allowOrigin, appOrigin)
	holds(preflight, "Access-Control-Allow-Methods", get, post, del)
	holds(preflight, "Access-Control-Allow-Headers", "Last-Event-ID", "Authorization", "rejoin-key", "x-stainless-os")
	refused(t, w.do(http.MethodOptions, "/v1/runs/r", nil, append(asking, "Origin", foreignOrigin)...), 403, "foreign_origin", "--cors-origin")

	acme := w.as(acmeKey)
	stream := acme.want(200, post, "/proxy/ai/x", "{}", "Origin", appOrigin).Header
	same(t, "allowed origin", stream.Values(allowOrigin), []string{appOrigin})
	holds(stream, "Vary", "Origin")
	holds(stream, "Access-Control-Expose-Headers", "Rejoin-Run-Id", "Rejoin-Heartbeat", "Retry-After", "Aui-Replay-Content-Length", "X-Ratelimit-Remaining")
	holds(w.want(401, get, "/v1/runs", nil, "Origin", appOrigin).Header, allowOrigin, appOrigin)
	same(t, "a foreign page's leave to read", acme.want(200, post, "/proxy/ai/x", "{}", "Origin", foreignOrigin).Header.Get(allowOrigin), "")

	w.CORSOrigins = []string{"*"}
	anyone := w.newNode(t).want(200, get, "/v1/info", nil, "Origin", foreignOrigin).Header
	same(t, "any origin, never with cookies", anyone.Get(allowOrigin)+anyone.Get("Access-Control-Allow-Credentials"), "*")
}

func TestBackendsPageCannotRunInTheConsolesOrigin(t *testing.T) {
	w := newWorld(t, setup{backend: func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html")
		w.Header().Set("Content-Security-Policy", "default-src *")
		w.Header().Set("Set-Cookie", "a=b")
		_, _ = w.Write([]byte("<script>1</script>"))
	}})
	header := w.want(200, get, w.start(object{"backend": "ai"}).StreamURL, nil).Header
	same(t, "policy", header.Values("Content-Security-Policy"), "[sandbox; default-src 'none']")
	same(t, "cookies", header.Values("Set-Cookie"), "[]")
}
