package producer

// The status and headers of a backend's reply, as its readers get them.

import (
	"compress/gzip"
	"compress/zlib"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/rejoin-stream/rejoin/internal/wire"
	"github.com/rejoin-stream/rejoin/streams"
)

func refuses(status int) bool { return status/100 != 2 && status != http.StatusNotModified }

// refusal is the end of a run whose backend did not answer 2xx.
func refusal(head *streams.Head) *streams.End {
	text := fmt.Sprintf("the backend answered %d %s", head.Status, http.StatusText(head.Status))
	if head.Status/100 == 3 {
		text += "; redirects are not followed, and are passed on only if they stay under the backend's URL"
	}
	if message := wire.RefusalMessage(head.Body); message != "" {
		text += ": " + message
	}
	end := fail(streams.BackendError, "%s", text)
	end.Refused = true
	return end
}

// methodRefusal is our own reply, in the backend's stead, to a method that it is not to be sent.
func (x *proxy) methodRefusal(method string) *streams.Head {
	allowed := strings.Join(x.Methods, ", ")
	message := fmt.Sprintf("backend %q takes %s, not %.32s; to allow more, list them in its methods setting", x.Name, allowed, method)
	if x.holdsKey {
		message = fmt.Sprintf("backend %q has configured headers, which may hold the operator's key, so it takes %s, not %.32s; to allow more, list them in its methods setting", x.Name, allowed, method)
	}
	body, _ := json.Marshal(map[string]map[string]string{"error": {"code": "method_not_allowed", "message": message}}) // it holds only strings
	return &streams.Head{Status: http.StatusMethodNotAllowed, Header: http.Header{"Allow": {allowed}, "Content-Type": {"application/json"}}, Body: body}
}

// decompress copes with a backend that compresses though it was asked not to.
func decompress(resp *http.Response) (io.Reader, error) {
	switch encoding := strings.ToLower(resp.Header.Get("Content-Encoding")); {
	case encoding == "" || encoding == "identity" || resp.ContentLength == 0 || resp.Request.Method == http.MethodHead:
		return resp.Body, nil
	case encoding == "gzip" || encoding == "x-gzip":
		return gzip.NewReader(resp.Body)
	case encoding == "deflate":
		return zlib.NewReader(resp.Body)
	default:
		return nil, fmt.Errorf("the backend's response is compressed as %.40q; only gzip and deflate can be read", encoding)
	}
}

// relayed keeps the headers that are about the answer, and not about the backend's own site.
func (x *proxy) relayed(resp *http.Response) http.Header {
	h := wire.EndToEnd(resp.Header)
	for name := range h {
		switch name {
		case "Content-Encoding", "Date", "Server", "Set-Cookie", "Location", "Refresh", "Cache-Control", "Expires", "Vary",
			"Alt-Svc", "Strict-Transport-Security", "Content-Security-Policy", "Clear-Site-Data":
			delete(h, name)
		}
		if strings.HasPrefix(name, "Access-Control-") || strings.HasPrefix(name, "Rejoin-") && name != wire.RewindHeader || strings.HasPrefix(name, "X-Accel-") {
			delete(h, name)
		}
	}
	if location := x.location(resp); location != "" {
		h.Set("Location", location)
	}
	if length := resp.Header.Get("Content-Length"); length != "" && resp.Request.Method == http.MethodHead {
		h.Set("Content-Length", length)
	}
	return h
}

// location is where the reply points, by way of rejoin. A place outside the backend is
// withheld: a client that went there would take along rejoin's key, in any header but Authorization.
func (x *proxy) location(resp *http.Response) string {
	given := resp.Header.Get("Location")
	target, err := resp.Request.URL.Parse(given)
	if given == "" || err != nil {
		return ""
	}
	// Nothing follows the Location of a 200 but LangGraph's SDKs, which append it to their base URL.
	if resp.StatusCode == http.StatusOK && strings.HasPrefix(given, "/") && target.Host == resp.Request.URL.Host && !strings.Contains(given, `\`) {
		return given
	}
	target.User = nil
	if path, ok := wire.CutURL(x.URL, target.String()); ok {
		return "/proxy/" + url.PathEscape(x.Name) + path
	}
	return ""
}
