// Package auth turns a request's credential into a Principal.
//
// There are three kinds: an API key stands for a tenant, a JWT for one user of
// a tenant, and a read token for one run. No error from this package repeats a
// credential, so each can be logged or sent to the caller.
package auth

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

const (
	keyHeader     = "Rejoin-Key"
	defaultTenant = "default"
	defaultTTL    = 24 * time.Hour

	maxCredential = 16 << 10
	maxName       = 256 // a tenant or a user
)

var (
	errMissing = errors.New("no credential: send an API key or a JWT as Authorization: Bearer, as Rejoin-Key or as your SDK's API key, or a read token as ?token=")
	errUnknown = errors.New("the credential is not one of this gateway's API keys: check it against --api-key")
	errInQuery = errors.New("?token= takes only a run's read token: send an API key or a JWT in the Authorization header")
	errTooLong = fmt.Errorf("the credential is longer than %d bytes", maxCredential)
)

// Options says which credentials are good. With no Keys, JWKSURL or JWTSecret,
// authentication is off.
type Options struct {
	Keys []string // each [TENANT:]KEY

	JWKSURL     string // public keys for RS, PS, ES and EdDSA tokens
	JWTSecret   string // shared secret for HS tokens
	Issuer      string // if set, the iss claim must equal it
	Audience    string // if set, the aud claim must hold it
	TenantClaim string // default "tenant"

	Secrets  []string      // the first signs read tokens; all of them verify
	TokenTTL time.Duration // default 24 hours

	Logger *slog.Logger // hears of failed JWKS refreshes
}

// Principal is who a request acts for.
type Principal struct {
	Tenant string
	User   string // empty: the whole tenant
	Run    string // set by a read token, which may read this run and no more
}

// Authenticator checks credentials. It is safe for concurrent use.
type Authenticator struct {
	// Keys are looked up by digest, so the time taken says nothing about them.
	tenants map[[sha256.Size]byte]string
	jwts    *jwtVerifier // nil when JWTs are off
	tokens  tokenSigner
}

// New checks the options and, with a JWKSURL, fetches the key set, which it
// keeps fresh until ctx ends.
func New(ctx context.Context, opts Options) (*Authenticator, error) {
	tenants, err := parseKeys(opts.Keys)
	if err != nil {
		return nil, err
	}
	tokens, err := newTokenSigner(opts.Secrets, cmp.Or(opts.TokenTTL, defaultTTL))
	if err != nil {
		return nil, err
	}
	a := &Authenticator{tenants: tenants, tokens: tokens}
	if opts.JWKSURL != "" || opts.JWTSecret != "" {
		if a.jwts, err = newJWTVerifier(ctx, opts); err != nil {
			return nil, err
		}
	}
	return a, nil
}

func parseKeys(entries []string) (map[[sha256.Size]byte]string, error) {
	tenants := make(map[[sha256.Size]byte]string, len(entries))
	for i, entry := range entries {
		tenant, key, named := strings.Cut(strings.TrimSpace(entry), ":")
		if !named {
			tenant, key = defaultTenant, tenant
		}
		digest := sha256.Sum256([]byte(key))
		var problem string
		switch other, seen := tenants[digest]; {
		case !validName(tenant) || tenant != strings.TrimSpace(tenant):
			problem = fmt.Sprintf("the tenant before the colon must be 1 to %d bytes of text with no space around it", maxName)
		case key == "" || len(key) > maxCredential || strings.ContainsFunc(key, func(r rune) bool { return r <= ' ' || r > '~' }):
			problem = fmt.Sprintf("the key must be 1 to %d ASCII characters with no spaces", maxCredential)
		case strings.HasPrefix(key, tokenPrefix):
			problem = "the prefix " + tokenPrefix + " is kept for read tokens"
		case seen && other != tenant:
			problem = "another tenant has the same key"
		}
		if problem != "" {
			return nil, fmt.Errorf("--api-key number %d: %s", i+1, problem)
		}
		tenants[digest] = tenant
	}
	return tenants, nil
}

func validName(s string) bool {
	return s != "" && len(s) <= maxName && utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl)
}

// Enabled reports whether requests need a credential.
func (a *Authenticator) Enabled() bool { return len(a.tenants) > 0 || a.jwts != nil }

// Authenticate judges the first credential present among Rejoin-Key,
// Authorization: Bearer, ?token= and the providers' key headers. A bad one is an
// error even if a later one is good. With authentication off, everyone is the default tenant.
func (a *Authenticator) Authenticate(r *http.Request) (Principal, error) {
	if !a.Enabled() {
		return Principal{Tenant: defaultTenant}, nil
	}
	credential, inQuery := presented(r)
	switch {
	case credential == "":
		return Principal{}, errMissing
	case len(credential) > maxCredential:
		return Principal{}, errTooLong
	case strings.HasPrefix(credential, tokenPrefix):
		return a.tokens.verify(credential)
	case inQuery: // URLs end up in access logs and browser history
		return Principal{}, errInQuery
	}
	if tenant, ok := a.tenants[sha256.Sum256([]byte(credential))]; ok {
		return Principal{Tenant: tenant}, nil
	}
	if a.jwts != nil && (looksLikeJWT(credential) || len(a.tenants) == 0) {
		return a.jwts.verify(r.Context(), credential)
	}
	return Principal{}, errUnknown
}

func presented(r *http.Request) (credential string, inQuery bool) {
	if value := r.Header.Get(keyHeader); value != "" {
		credential, _ = cutScheme(value, "Bearer")
		return credential, false
	}
	if credential, ok := cutScheme(r.Header.Get("Authorization"), "Bearer"); ok {
		return credential, false
	}
	if token := r.URL.Query().Get("token"); token != "" {
		return token, true
	}
	// Where the SDKs of Anthropic and LangGraph, of Google and of Azure put their key.
	return cmp.Or(r.Header.Get("X-Api-Key"), r.Header.Get("X-Goog-Api-Key"), r.Header.Get("Api-Key")), false
}

// Credential is what [Authenticator.Authenticate] judges of a request.
func Credential(r *http.Request) string {
	credential, _ := presented(r)
	return credential
}

// cutScheme removes a leading authentication scheme, whatever its case.
func cutScheme(value, scheme string) (rest string, found bool) {
	if first, rest, ok := strings.Cut(value, " "); ok && strings.EqualFold(first, scheme) {
		return strings.TrimSpace(rest), true
	}
	return value, false
}

// ReadToken returns a URL-safe token that can read one run until it expires.
func (a *Authenticator) ReadToken(tenant, user, run string) (token string, expires time.Time) {
	return a.tokens.sign(Principal{Tenant: tenant, User: user, Run: run})
}
