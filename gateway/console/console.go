// Package console serves the web console from files embedded in the binary.
//
// The pages load nothing from another origin, and their policy forbids turning
// a string into markup or script, so an event's content can only ever be text.
// The files in static are committed; `npm run build` remakes console.js and
// console.css from src.
package console

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"net/http"
	"time"
)

//go:embed static
var static embed.FS

const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
	"require-trusted-types-for 'script'; trusted-types 'none'"

// Handler serves the console's page at "/" and its files under "/console/".
func Handler() http.Handler {
	mux := http.NewServeMux()
	// Types are spelled out because the host's MIME table can be wrong, and nosniff makes that fatal.
	mux.Handle("GET /{$}", file("index.html", "text/html; charset=utf-8"))
	mux.Handle("GET /console/console.js", file("console.js", "text/javascript; charset=utf-8"))
	mux.Handle("GET /console/console.css", file("console.css", "text/css; charset=utf-8"))
	mux.Handle("GET /console/icon.svg", file("icon.svg", "image/svg+xml"))
	return mux
}

func file(name, contentType string) http.HandlerFunc {
	body, err := static.ReadFile("static/" + name)
	etag := fmt.Sprintf(`"%x"`, sha256.Sum256(body))
	return func(w http.ResponseWriter, r *http.Request) {
		if err != nil {
			http.Error(w, "this binary was built without the console's "+name, http.StatusInternalServerError)
			return
		}
		h := w.Header()
		h.Set("Content-Type", contentType)
		h.Set("Content-Security-Policy", policy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "no-referrer")
		// Always revalidated, so that an upgrade never pairs an old script with a new API.
		h.Set("Cache-Control", "no-cache")
		h.Set("ETag", etag)
		http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(body))
	}
}
