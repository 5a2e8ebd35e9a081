package wire

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode"
)

// maxEscapeLayers is how many times over a path may be percent-encoded.
const maxEscapeLayers = 4

// JoinURL returns base followed by path, which may have a query. It refuses a
// path that any server on the way could read as leading out of base.
func JoinURL(base, path string) (string, error) {
	u, err := url.Parse(base)
	if err != nil || u.Host == "" {
		return "", errors.New("the backend's URL is not an absolute URL")
	}
	if strings.ContainsFunc(path, unicode.IsControl) || strings.Contains(path, "#") {
		return "", errors.New("the path must not hold control characters or a fragment")
	}
	path, query, _ := strings.Cut(path, "?")
	if err := checkPath(path); err != nil {
		return "", err
	}
	if path != "" {
		// Escaping what a URL cannot hold keeps net/url from re-encoding the rest.
		u.RawPath = strings.TrimSuffix(u.EscapedPath(), "/") + "/" + escapeLoose(strings.TrimPrefix(path, "/"))
		if u.Path, err = url.PathUnescape(u.RawPath); err != nil {
			return "", fmt.Errorf("the path is malformed: %w", err)
		}
	}
	if u.RawQuery, err = joinQuery(u, escapeLoose(query)); err != nil {
		return "", err
	}
	return u.String(), nil
}

func joinQuery(base *url.URL, query string) (string, error) {
	if base.RawQuery == "" || query == "" {
		return base.RawQuery + query, nil
	}
	fixed := base.Query()
	for pair := range strings.FieldsFuncSeq(query, func(r rune) bool { return r == '&' || r == ';' }) {
		key, _, _ := strings.Cut(pair, "=")
		if key = unescapeLoose(strings.ReplaceAll(key, "+", " ")); fixed.Has(key) {
			return "", fmt.Errorf("the query must not set %q: the backend's URL does", key)
		}
	}
	return base.RawQuery + "&" + query, nil
}

func checkPath(path string) error {
	if strings.HasPrefix(path, "//") || strings.HasPrefix(path, "@") || !strings.HasPrefix(path, "/") && strings.Contains(path, "://") {
		return errors.New("the path must be a path below the backend's URL, not a URL or a host")
	}
	// Each proxy on the way may take off a layer of escapes.
	for layers := 0; ; layers++ {
		plain := unescapeLoose(path)
		if plain == path {
			break
		}
		if layers == maxEscapeLayers {
			return errors.New("the path is percent-encoded too many times")
		}
		path = plain
	}
	if strings.Contains(path, `\`) || strings.ContainsFunc(path, unicode.IsControl) {
		return errors.New("the path must not hold backslashes or control characters, even encoded")
	}
	for segment := range strings.SplitSeq(path, "/") {
		// Some servers drop what follows a semicolon before they resolve dots.
		segment, _, _ = strings.Cut(segment, ";")
		if segment = strings.TrimSpace(segment); segment == "." || segment == ".." {
			return errors.New(`the path must not hold "." or ".." segments, even encoded`)
		}
	}
	return nil
}

// CutURL returns what must be joined to base to reach full, if full lies at or
// below base. It compares whole segments, after normalising both.
func CutURL(base, full string) (path string, ok bool) {
	b, errBase := url.Parse(base)
	f, errFull := url.Parse(full)
	if errBase != nil || errFull != nil || f.User != nil || f.Host == "" || origin(b) != origin(f) {
		return "", false
	}
	prefix := strings.TrimSuffix(normalPath(b), "/")
	path, ok = strings.CutPrefix(normalPath(f), prefix)
	if !ok || path != "" && path[0] != '/' {
		return "", false
	}
	// JoinURL puts the base's own query back.
	if query := strings.TrimSuffix(strings.TrimPrefix(f.RawQuery+"&", b.RawQuery+"&"), "&"); query != "" {
		path += "?" + query
	}
	if _, err := JoinURL(base, path); err != nil {
		return "", false
	}
	return path, true
}

func origin(u *url.URL) [3]string {
	port := "80"
	if u.Scheme == "https" {
		port = "443"
	}
	return [3]string{u.Scheme, strings.ToLower(u.Hostname()), cmp.Or(u.Port(), port)}
}

// normalPath returns the escaped path with its dot segments resolved.
func normalPath(u *url.URL) string {
	return u.ResolveReference(&url.URL{}).EscapedPath()
}

// unescapeLoose decodes the valid escapes in s and leaves the others.
func unescapeLoose(s string) string {
	var out strings.Builder
	for i := 0; i < len(s); i++ {
		if s[i] == '%' && i+2 < len(s) {
			if b, err := hex.DecodeString(s[i+1 : i+3]); err == nil {
				out.WriteByte(b[0])
				i += 2
				continue
			}
		}
		out.WriteByte(s[i])
	}
	return out.String()
}

// escapeLoose encodes the bytes that no URL may hold, and leaves escapes alone.
func escapeLoose(s string) string {
	var out strings.Builder
	for _, c := range []byte(s) {
		if c <= ' ' || c > '~' || strings.IndexByte("\"<>\\^`{|}", c) >= 0 {
			fmt.Fprintf(&out, "%%%02X", c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}
