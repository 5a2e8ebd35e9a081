package auth

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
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
	ours := a.recogniser(keep)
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

// StripQuery removes from a path's query the parameters that hold one of this gateway's credentials.
func (a *Authenticator) StripQuery(path string) string {
	path, query, found := strings.Cut(path, "?")
	if !found {
		return path
	}
	ours := a.recogniser("")
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool { return anyWord(pair, ours) })
	if len(kept) == 0 {
		return path
	}
	return path + "?" + strings.Join(kept, "&")
}

// recogniser tells whether a word is a credential of ours, other than keep.
func (a *Authenticator) recogniser(keep string) func(string) bool {
	c, checked := a.current.Load(), map[string]bool{}
	return func(word string) bool {
		if word == keep {
			return false
		}
		if _, ok := c.keys[sha256.Sum256([]byte(word))]; ok {
			return true
		}
		if _, ok := a.tokens.open(word); ok {
			return true
		}
		if c.jwts == nil || !looksLikeJWT(word) {
			return false
		}
		if _, ok := checked[word]; !ok {
			checked[word] = len(checked) >= maxSignatureChecks || c.jwts.ours(word) // unchecked means withheld
		}
		return checked[word]
	}
}

// anyWord tries each place in a value where a credential can stand, also once it is percent-decoded, and again.
func anyWord(value string, match func(string) bool) bool {
	for range 3 {
		if plainWord(value, match) || strings.Contains(value, "+") && plainWord(strings.ReplaceAll(value, "+", " "), match) {
			return true
		}
		if !strings.Contains(value, "%") {
			break
		}
		value = percentDecoded(value)
	}
	return false
}

// percentDecoded leaves a malformed escape as it is, where net/url would give up on the whole.
func percentDecoded(text string) string {
	var out strings.Builder
	for i, piece := range strings.Split(text, "%") {
		if b, err := hex.DecodeString(piece[:min(len(piece), 2)]); i > 0 && err == nil && len(b) == 1 {
			out.Write(b)
			piece = piece[2:]
		} else if i > 0 {
			out.WriteByte('%')
		}
		out.WriteString(piece)
	}
	return out.String()
}

// plainWord looks alone, after a scheme, in a list, after NAME= or TENANT:, and inside Basic.
func plainWord(value string, match func(string) bool) bool {
	if encoded, ok := cutScheme(value, "Basic"); ok {
		if pair, err := base64.StdEncoding.DecodeString(encoded); err == nil {
			value = string(pair)
		}
	}
	for word := range strings.FieldsSeq(value) {
		// A key may itself hold a separator, so the longer readings are tried too.
		if anyEnding(word, match) {
			return true
		}
		for _, separators := range []string{`,;&?#"`, `,;&?#":@`} {
			for part := range strings.FieldsFuncSeq(word, func(r rune) bool { return strings.ContainsRune(separators, r) }) {
				if part != word && anyEnding(part, match) {
					return true
				}
			}
		}
	}
	return false
}

// anyEnding tries a word, and what follows each of its first few labels.
func anyEnding(word string, match func(string) bool) bool {
	for range 4 {
		if match(word) {
			return true
		}
		label := strings.IndexAny(word, "=:")
		if label < 0 {
			break
		}
		word = word[label+1:]
	}
	return false
}
