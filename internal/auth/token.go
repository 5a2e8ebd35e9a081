package auth

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"time"
)

// A read token is tokenPrefix and then, in base64url: the expiry in Unix
// seconds, the tenant, user, run and instance (each after its length), and an
// HMAC-SHA256 of all that.
const tokenPrefix = "rjt_"

var (
	errBadToken     = errors.New("the read token is damaged or was signed with another --secret: get a new one from POST /v1/runs/{id}/token")
	errExpiredToken = errors.New("the read token has expired: get a new one from POST /v1/runs/{id}/token")
)

type tokenSigner struct {
	keys [][]byte
	ttl  time.Duration
}

func newTokenSigner(secrets []string, ttl time.Duration) (tokenSigner, error) {
	if len(secrets) == 0 || slices.Contains(secrets, "") {
		return tokenSigner{}, errors.New("--secret and --old-secret must not be empty: they sign read tokens")
	}
	if ttl < 0 {
		return tokenSigner{}, errors.New("--token-ttl must be positive")
	}
	s := tokenSigner{ttl: ttl}
	for _, secret := range secrets {
		// The secret also seals requests, so each use derives its own key.
		s.keys = append(s.keys, mac([]byte(secret), []byte("rejoin read token 1")))
	}
	return s, nil
}

func mac(key, message []byte) []byte {
	h := hmac.New(sha256.New, key)
	h.Write(message)
	return h.Sum(nil)
}

func (s tokenSigner) sign(p Principal) (string, time.Time) {
	// Rounded up, so a token never lasts less than its TTL.
	expires := time.Now().Add(s.ttl + time.Second - 1).Truncate(time.Second).UTC()
	body := binary.AppendVarint(nil, expires.Unix())
	for _, field := range []string{p.Tenant, p.User, p.Run, p.Instance} {
		body = append(binary.AppendVarint(body, int64(len(field))), field...)
	}
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(append(body, mac(s.keys[0], body)...)), expires
}

// open returns the signed part of a token if one of the secrets signed it.
func (s tokenSigner) open(token string) (body []byte, ok bool) {
	encoded, ok := strings.CutPrefix(token, tokenPrefix)
	if !ok {
		return nil, false
	}
	raw, err := base64.RawURLEncoding.Strict().DecodeString(encoded)
	if err != nil || len(raw) < sha256.Size {
		return nil, false
	}
	body, sum := raw[:len(raw)-sha256.Size], raw[len(raw)-sha256.Size:]
	return body, slices.ContainsFunc(s.keys, func(key []byte) bool { return hmac.Equal(sum, mac(key, body)) })
}

func (s tokenSigner) verify(token string) (Principal, error) {
	body, ok := s.open(token)
	if !ok {
		return Principal{}, errBadToken
	}
	expires, n := binary.Varint(body)
	if n <= 0 {
		return Principal{}, errBadToken
	}
	body = body[n:]
	var p Principal
	for _, field := range []*string{&p.Tenant, &p.User, &p.Run, &p.Instance} {
		if len(body) == 0 && field == &p.Instance {
			break
		}
		size, n := binary.Varint(body)
		if n <= 0 || size < 0 || size > int64(len(body)-n) {
			return Principal{}, errBadToken
		}
		*field, body = string(body[n:][:size]), body[n:][size:]
	}
	// With no run the principal would be the whole user, writes included.
	if p.Run == "" || p.Tenant == "" {
		return Principal{}, errBadToken
	}
	if !time.Now().Before(time.Unix(expires, 0)) {
		return Principal{}, errExpiredToken
	}
	return p, nil
}
