package gateway

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"

	"github.com/gin-gonic/gin"

	"github.com/rejoin-stream/rejoin/gateway/console"
	"github.com/rejoin-stream/rejoin/internal/auth"
	"github.com/rejoin-stream/rejoin/internal/fair"
	"github.com/rejoin-stream/rejoin/streams"
)

func (g *Gateway) route() {
	gin.SetMode(gin.ReleaseMode)
	e := gin.New()
	// Ids may hold a slash. gin's own unescaping would also turn + into a space.
	e.UseEscapedPath, e.UnescapePathValues = true, false
	e.HandleMethodNotAllowed, e.RedirectTrailingSlash = true, false
	g.engine = e
	on := func(method, path string, who access, handle func(*call) error) {
		e.Handle(method, path, g.handler(who, handle))
	}
	const get, post = http.MethodGet, http.MethodPost

	on(post, "/v1/runs", users, (*call).startRun)
	on(get, "/v1/runs", users, (*call).listRuns)
	on(http.MethodDelete, "/v1/runs", keys, (*call).eraseRuns)
	on(get, "/v1/runs/:id", readers, (*call).getRun)
	on(http.MethodDelete, "/v1/runs/:id", users, (*call).deleteRun)
	on(get, "/v1/runs/:id/events", readers, (*call).getEvents)
	on(get, "/v1/runs/:id/stream", readers, (*call).getStream)
	on(get, "/v1/runs/:id/message", readers, (*call).getMessage)
	on(get, "/v1/runs/:id/timeline", readers, (*call).getTimeline)
	on(post, "/v1/runs/:id/events", users, (*call).pushEvents)
	on(post, "/v1/runs/:id/end", users, (*call).endRun)
	on(post, "/v1/runs/:id/cancel", users, (*call).cancelRun)
	on(post, "/v1/runs/:id/retry", users, (*call).retryRun)
	on(post, "/v1/runs/:id/token", users, (*call).makeToken)
	on(get, "/v1/threads/:thread/run", users, (*call).getThreadRun)
	on(get, "/v1/threads/:thread/events", users, (*call).followThread)

	on(post, "/api/chat", users, (*call).chat)
	on(post, "/api/resume", users, (*call).syncResume)
	on(post, "/api/initial-state", users, (*call).syncInitialState)
	on(post, "/api/cancel", users, (*call).syncCancel)
	on(post, "/api/status", users, (*call).syncStatus)
	on(get, "/api/health", operators, (*call).syncHealth)
	on(get, "/api/chat/:thread/stream", users, (*call).chatStream)
	on(post, "/api/chat/:thread/stop", users, (*call).chatStop)
	on(post, "/api/stop", users, (*call).aguiStop)
	for _, below := range []string{"", "/*path"} {
		on(post, "/agui/:backend"+below, users, (*call).aguiRun)
		on(get, "/agui/:backend"+below, users, (*call).aguiJoin)
		on(post, "/proxy/:backend"+below, users, (*call).proxy) // and any other method: see NoMethod
	}

	on(get, "/healthz", anyone, (*call).healthz)
	on(get, "/readyz", anyone, (*call).readyz)
	on(http.MethodHead, "/healthz", anyone, (*call).healthz)
	on(http.MethodHead, "/readyz", anyone, (*call).readyz)
	on(get, "/v1/info", anyone, (*call).info)
	on(get, "/v1/health", operators, (*call).health)
	on(get, "/openapi.yaml", anyone, (*call).openAPI)
	if g.opts.ServeMetrics {
		on(get, "/metrics", operators, (*call).scrape)
	}
	pages := console.Handler()
	page := func(c *call) error { return c.timed(pages) }
	on(get, "/", anyone, page)
	on(get, "/console/*file", anyone, page)

	e.NoRoute(g.handler(anyone, func(c *call) error {
		return refuse(http.StatusNotFound, "no_route", "there is no route %s %.200s; see /openapi.yaml", c.r.Method, c.r.URL.EscapedPath())
	}))
	e.NoMethod(g.handler(anyone, func(c *call) error {
		if strings.HasPrefix(c.r.URL.Path, "/proxy/") && c.r.Method != http.MethodConnect {
			c.w.Header().Del("Allow")
			if err := c.authorize(users); err != nil {
				return err
			}
			return c.proxy()
		}
		return refuse(http.StatusMethodNotAllowed, "method_not_allowed", "%.200s takes %s, not %s", c.r.URL.EscapedPath(), c.w.Header().Get("Allow"), c.r.Method)
	}))
}

// call is one request, from someone who may make it.
type call struct {
	*Gateway
	gin    *gin.Context
	w      gin.ResponseWriter
	r      *http.Request
	ctx    context.Context
	scope  streams.Scope
	caller auth.Principal
	body   fair.Hold // the memory for a body, or for a reply that is made whole
}

func (g *Gateway) handler(who access, handle func(*call) error) gin.HandlerFunc {
	return func(gc *gin.Context) {
		c := &call{Gateway: g, gin: gc, w: gc.Writer, r: gc.Request, ctx: gc.Request.Context()}
		defer c.body.Release()
		err := c.authorize(who)
		if err == nil {
			err = handle(c)
		}
		if err != nil {
			g.fail(c.w, c.r, err)
		}
	}
}

// param is a path segment, decoded.
func (c *call) param(name string) string { return unescape(c.gin.Param(name)) }

// unescape decodes a percent-encoded id, and leaves one that is not as it is.
func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

func (c *call) reply(status int, body any) error { return c.writeJSON(c.w, status, body) }

func (g *Gateway) deadlined(w http.ResponseWriter) deadlined {
	return deadlined{dst: w, setDeadline: http.NewResponseController(w).SetWriteDeadline, timeout: g.opts.WriteTimeout}
}

// timed gives a handler that is not ours the timeout for each write.
func (c *call) timed(h http.Handler) error {
	h.ServeHTTP(&timedWriter{c.w, c.deadlined(c.w)}, c.r)
	return nil
}

func (g *Gateway) writeJSON(w http.ResponseWriter, status int, body any) error {
	data, err := json.Marshal(body)
	if err != nil {
		return err
	}
	g.writeJSONText(w, status, append(data, '\n'))
	return nil
}

func (g *Gateway) writeJSONText(w http.ResponseWriter, status int, pieces ...[]byte) {
	h := w.Header()
	h["Content-Type"], h["Cache-Control"] = []string{"application/json"}, []string{"no-store"}
	w.WriteHeader(status)
	out := g.deadlined(w)
	for _, piece := range pieces {
		_, _ = out.Write(piece) // a caller that has left needs no reply
	}
}

func (c *call) noContent() error {
	c.w.Header().Set("Cache-Control", "no-store")
	c.w.WriteHeader(http.StatusNoContent)
	return nil
}
