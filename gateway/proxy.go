package gateway

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/rejoin-stream/rejoin/internal/wire"
)

// proxy makes a run of a request from any SDK that has a base URL.
func (c *call) proxy() error {
	backend, err := c.backend(c.param("backend"))
	if err != nil {
		return err
	}
	body, err := c.readBody(c.opts.MaxBodySize, bodyTooLarge)
	if err != nil {
		return err
	}
	path := c.gin.Param("path")
	if query := c.backendQuery(); query != "" {
		path += "?" + query
	}
	st, err := c.proxied(backend, wire.Request{Path: path, Header: c.r.Header, Body: body})
	if err != nil {
		return err
	}
	st.Thread = unescape(c.r.Header.Get("Rejoin-Thread"))
	// The SDKs accept JSON even when they stream, so the body has the last word.
	var asked struct {
		Stream bool `json:"stream"`
	}
	_ = json.Unmarshal(body, &asked) // any other body is the backend's business
	streaming := asked.Stream || c.acceptsSSE() || strings.Contains(c.r.Header.Get("Accept"), "ndjson")
	return c.startAndStream(st, rawView{streaming: streaming})
}

// backendQuery is the query as it came, less the cursor and any credential of ours.
func (c *call) backendQuery() string {
	pairs := slices.DeleteFunc(strings.Split(c.r.URL.RawQuery, "&"), func(pair string) bool {
		name, value, _ := strings.Cut(pair, "=")
		probe := http.Header{"Value": {unescape(value)}}
		c.auth.Strip(probe)
		return name == "lastEventId" || len(probe) == 0
	})
	return strings.Join(pairs, "&")
}
