package gateway

import (
	"net/http"
	"strings"
	"testing"
)

// Every URL here is a loopback server that the test starts.
func TestOnlyURLsUnderABackendAreCalled(t *testing.T) {
	rec, strayed := newRecorder(), newRecorder()
	outsider := serve(t, http.HandlerFunc(strayed.serve))
	w := newWorld(t, setup{backend: func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/base/moved" {
			http.Redirect(w, r, outsider.URL, http.StatusTemporaryRedirect)
			return
		}
		rec.serve(w, r)
	}})
	origin := strings.TrimSuffix(w.backendURL, "/base")
	host, otherHost := strings.TrimPrefix(origin, "http://"), strings.TrimPrefix(outsider.URL, "http://")

	for _, target := range []string{
		outsider.URL + "/base", origin, origin + "/basement", origin + "/base/../admin", origin + "/base/%2e%2e/admin",
		origin + "/base/..%2Fadmin", origin + "/base%2F../admin", origin + `/base/..\admin`, origin + "/admin#/base", origin + "/admin?/base",
		"http://" + host + "@" + otherHost + "/base", "https://" + host + "/base", "//" + host + "/base", "/base",
	} {
		refused(t, w.do(post, "/api/chat", object{"threadId": "t", "backendUrl": target}), 403, "backend_not_allowed", "--backend")
	}
	for _, path := range []string{"/../admin", "/a/../../admin", "/%2e%2e/admin", "/%252e%252e/admin", "/..%5Cadmin", "/..;/admin", "//" + otherHost} {
		refused(t, w.do(post, "/v1/runs", object{"backend": "ai", "path": path}), 400, "bad_path", "path")
		refused(t, w.do(post, "/proxy/ai"+path, "{}"), 400, "bad_path", "path")
	}
	for _, path := range []string{outsider.URL, "@" + otherHost, "/a\r\nHost: " + otherHost} {
		refused(t, w.do(post, "/v1/runs", object{"backend": "ai", "path": path}), 400, "bad_path", "path")
	}
	refused(t, w.do(post, "/proxy/"+otherHost+"/x", "{}"), 400, "unknown_backend", "--backend")
	same(t, "runs", w.listed(""), "[]")

	same(t, "a redirect's target", w.want(307, post, "/proxy/ai/moved", "{}").Header.Get("Location"), "")
	for target, uri := range map[string]string{"": "/base", w.backendURL + "/a?b=c": "/base/a?b=c", "HTTP://" + host + "/x/../base/a": "/base/a"} {
		w.want(200, post, "/api/chat", object{"threadId": "t", "backendUrl": target})
		got := receive(t, rec)
		same(t, "request", got.uri+" "+got.body, uri+` {"threadId":"t"}`)
	}
	same(t, "other calls", len(rec)+len(strayed), 0)
}

func TestTraceContextReachesTheBackend(t *testing.T) {
	rec := newRecorder()
	w := newWorld(t, setup{backend: rec.serve})
	const parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	for path, body := range map[string]object{"/v1/runs": {"backend": "ai"}, "/api/chat": {"id": "t"}, "/proxy/ai/x": {}} {
		w.do(post, path, body, "traceparent", parent, "tracestate", "a=b")
		header := receive(t, rec).header
		same(t, path, header.Get("Traceparent")+" "+header.Get("Tracestate"), parent+" a=b")
	}
}

func TestCallerCannotSetTheHeadersThatBackendsTrust(t *testing.T) {
	rec := newRecorder()
	w := newWorld(t, setup{backend: rec.serve})
	w.start(object{"id": "real", "backend": "ai", "headers": object{"rejoin-attempt": "9", "Rejoin-Run-Id": "forged", "last-event-id": "9"}})
	w.want(200, post, "/proxy/ai/x", "{}", "Rejoin-Run-Id", "real-too", "Rejoin-Attempt", "9")
	for range 2 {
		header := receive(t, rec).header
		same(t, "headers", []any{header.Values("Rejoin-Attempt"), header.Get("Rejoin-Run-Id")[:4], header.Values("Last-Event-Id")}, "[[1] real []]")
	}
}

func TestAGatewayWithNoBackendsTakesThoseThatProducersServe(t *testing.T) {
	w := newWorld(t, setup{backend: newRecorder().serve})
	w.want(200, post, "/proxy/ai", "{}")
	w.Backends = nil
	bare := w.newNode(t)
	bare.want(200, post, "/proxy/ai", "{}")
	refused(t, bare.do(post, "/proxy/other", "{}"), 400, "unknown_backend", "--backend")
}
