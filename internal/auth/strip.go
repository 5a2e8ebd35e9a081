package auth

import (
	"crypto/sha256"
	"encoding/base64"
	"maps"
	"net/http"
	"slices"
	"strings"
)

// maxSignatureChecks bounds the public-key work that one request's headers can cause.
const maxSignatureChecks = 8

// Strip removes Rejoin-Key and every header that carries one of this gateway's
// credentials, under any name: SDKs put a key in X-Api-Key, and browsers put a
// token in Cookie or Referer. Of Cookie it removes only the cookies that hold
// one. Credentials meant for a backend stay, and so does keep, if it is set.
func (a *Authenticator) Strip(h http.Header, keep string) {
	checks := 0
	ours := func(word string) bool {
		if keep != "" && word == keep {
			return false
		}
		if _, ok := a.tenants[sha256.Sum256([]byte(word))]; ok {
			return true
		}
		if _, ok := a.tokens.open(word); ok {
			return true
		}
		if a.jwts == nil || !looksLikeJWT(word) {
			return false
		}
		checks++
		return checks > maxSignatureChecks || a.jwts.ours(word) // unchecked means withheld
	}
	var cookies []string
	for cookie := range strings.SplitSeq(strings.Join(h.Values("Cookie"), ";"), ";") {
		if cookie = strings.TrimSpace(cookie); cookie != "" && !anyWord(cookie, ours) {
			cookies = append(cookies, cookie)
		}
	}
	h.Del("Cookie")
	maps.DeleteFunc(h, func(name string, values []string) bool {
		return strings.EqualFold(name, keyHeader) ||
			slices.ContainsFunc(values, func(value string) bool { return anyWord(value, ours) })
	})
	if len(cookies) > 0 {
		h.Set("Cookie", strings.Join(cookies, "; "))
	}
}

// anyWord tries each place in a header value where a credential can stand:
// alone, after a scheme, in a list, after name=, or inside Basic.
func anyWord(value string, match func(string) bool) bool {
	if encoded, ok := cutScheme(value, "Basic"); ok {
		if pair, err := base64.StdEncoding.DecodeString(encoded); err == nil {
			user, password, _ := strings.Cut(string(pair), ":")
			return match(user) || match(password)
		}
	}
	separator := func(r rune) bool { return strings.ContainsRune(`,;&?#"`, r) }
	for word := range strings.FieldsSeq(value) {
		// A key may itself hold a separator.
		if strings.ContainsFunc(word, separator) && match(word) {
			return true
		}
		for part := range strings.FieldsFuncSeq(word, separator) {
			if _, after, ok := strings.Cut(part, "="); match(part) || ok && match(after) {
				return true
			}
		}
	}
	return false
}
