package console_test

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/gateway/console"
)

func request(t *testing.T, method, path, etag string) *httptest.ResponseRecorder {
	t.Helper()
	r := httptest.NewRequestWithContext(t.Context(), method, path, http.NoBody)
	r.Header.Set("If-None-Match", etag)
	w := httptest.NewRecorder()
	console.Handler().ServeHTTP(w, r)
	return w
}

func TestPageAndAllItNamesAreServedUnderThePolicy(t *testing.T) {
	paths := []string{"/"}
	page := request(t, http.MethodGet, "/", "").Body.String()
	for _, link := range regexp.MustCompile(`(?:src|href)="([^"]+)"`).FindAllStringSubmatch(page, -1) {
		paths = append(paths, "/"+link[1])
	}
	if len(paths) == 1 {
		t.Fatalf("the page names no files:\n%s", page)
	}
	for _, path := range paths {
		got := request(t, http.MethodGet, path, "")
		if got.Code != http.StatusOK || got.Body.Len() == 0 {
			t.Errorf("%s: status %d with %d bytes", path, got.Code, got.Body.Len())
		}
		policy := got.Header().Get("Content-Security-Policy")
		if !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s: policy %q is not strict", path, policy)
		}
		if again := request(t, http.MethodGet, path, got.Header().Get("ETag")); again.Code != http.StatusNotModified {
			t.Errorf("%s: revalidation gave %d, want 304", path, again.Code)
		}
	}
}

func TestNothingElseIsServed(t *testing.T) {
	for _, path := range []string{"/console/", "/console/index.html", "/console/src/main.ts", "/runs"} {
		if got := request(t, http.MethodGet, path, "").Code; got != http.StatusNotFound {
			t.Errorf("GET %s: status %d, want 404", path, got)
		}
	}
	if got := request(t, http.MethodPost, "/", "").Code; got != http.StatusMethodNotAllowed {
		t.Errorf("POST /: status %d, want 405", got)
	}
}
