// Package auth turns a request's credential into a Principal.
//
// An operator key stands for the installation, an API key for a tenant, a JWT for
// one user of a tenant, and a read token for one run. No error from this package
// repeats a credential, so each can be logged or sent to the caller.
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
	"sync/atomic"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/MicahParks/keyfunc/v3"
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

// Options says which credentials are good. With no keys, JWKSURL or JWTSecret,
// authentication is off.
type Options struct {
	Keys         []string // each [TENANT:]KEY
	OperatorKeys []string

	JWKSURL       string // public keys for RS, PS, ES and EdDSA tokens
	JWTSecret     string // shared secret for HS tokens
	Issuer        string // if set, the iss claim must equal it
	Audience      string // if set, the aud claim must hold it
	TenantClaim   string // default "tenant"; dots lead into objects
	RequireTenant bool   // refuse a JWT without that claim

	Secrets  []string      // the first signs read tokens; all of them verify
	TokenTTL time.Duration // default 24 hours

	Logger *slog.Logger // hears of failed JWKS refreshes, and of JWTs that name no tenant
}

// Principal is who a request acts for.
type Principal struct {
	Tenant string
	User   string // empty: the whole tenant
	Run    string // set by a read token, which may read this run and no more
	// Instance tells that run from others with its id. A token of an earlier release has none.
	Instance string
	// Operator may see the installation, and act for any tenant.
	Operator bool
}

// Authenticator checks credentials. It is safe for concurrent use.
type Authenticator struct {
	current atomic.Pointer[credentials]
	tokens  tokenSigner
}

// credentials are what a reload replaces.
type credentials struct {
	// Keys are looked up by digest, so the time taken says nothing about them.
	keys              map[[sha256.Size]byte]Principal
	jwts              *jwtVerifier // nil when JWTs are off
	operated, several bool
}

func (c *credentials) enabled() bool { return len(c.keys) > 0 || c.jwts != nil }

// New checks the options and, with a JWKSURL, fetches the key set, which it
// keeps fresh until ctx ends.
func New(ctx context.Context, opts Options) (*Authenticator, error) {
	tokens, err := newTokenSigner(opts.Secrets, cmp.Or(opts.TokenTTL, defaultTTL))
	if err != nil {
		return nil, err
	}
	var keySet keyfunc.Keyfunc
	if opts.JWKSURL != "" {
		if keySet, err = fetchKeySet(ctx, opts.JWKSURL, opts.Logger); err != nil {
			return nil, err
		}
	}
	c, err := newCredentials(opts, keySet)
	if err != nil {
		return nil, err
	}
	a := &Authenticator{tokens: tokens}
	a.current.Store(c)
	return a, nil
}

// Reload takes the keys and the rules for JWTs from new options, or none of them. The key set and the secrets stay.
func (a *Authenticator) Reload(opts Options) error {
	old := a.current.Load()
	var keySet keyfunc.Keyfunc
	if old.jwts != nil {
		keySet = old.jwts.keySet
	}
	c, err := newCredentials(opts, keySet)
	switch {
	case err != nil:
		return err
	case old.enabled() && !c.enabled():
		return errors.New("no key is left, and only a restart turns authentication off")
	}
	a.current.Store(c)
	return nil
}

func newCredentials(opts Options, keySet keyfunc.Keyfunc) (c *credentials, err error) {
	c = &credentials{keys: map[[sha256.Size]byte]Principal{}, operated: len(opts.OperatorKeys) > 0}
	tenants := map[string]bool{}
	for i, entry := range opts.Keys {
		tenant, key, named := strings.Cut(strings.TrimSpace(entry), ":")
		if !named {
			tenant, key = defaultTenant, tenant
		}
		if tenants[tenant], err = true, c.add(key, Principal{Tenant: tenant}); err != nil {
			return nil, fmt.Errorf("--api-key number %d: %w", i+1, err)
		}
	}
	for i, key := range opts.OperatorKeys {
		if err := c.add(key, Principal{Tenant: defaultTenant, Operator: true}); err != nil {
			return nil, fmt.Errorf("--operator-key number %d: %w", i+1, err)
		}
	}
	if keySet != nil || opts.JWTSecret != "" {
		c.jwts, err = newJWTVerifier(opts, keySet)
	}
	c.several = len(tenants) > 1 || c.jwts != nil
	return c, err
}

func (c *credentials) add(key string, p Principal) error {
	digest := sha256.Sum256([]byte(key))
	switch other, seen := c.keys[digest]; {
	case !validName(p.Tenant) || p.Tenant != strings.TrimSpace(p.Tenant):
		return fmt.Errorf("the tenant before the colon must be 1 to %d bytes of text with no space around it", maxName)
	case key == "" || len(key) > maxCredential || strings.ContainsFunc(key, func(r rune) bool { return r <= ' ' || r > '~' }):
		return fmt.Errorf("the key must be 1 to %d ASCII characters with no spaces", maxCredential)
	case strings.HasPrefix(key, tokenPrefix):
		return errors.New("the prefix " + tokenPrefix + " is kept for read tokens")
	case seen && other != p:
		return errors.New("another tenant has the same key")
	}
	c.keys[digest] = p
	return nil
}

func validName(s string) bool {
	return s != "" && len(s) <= maxName && utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl)
}

// Enabled reports whether requests need a credential.
func (a *Authenticator) Enabled() bool { return a.current.Load().enabled() }

// Shared reports whether credentials can stand for more than one tenant or user.
func (a *Authenticator) Shared() bool { return a.current.Load().several }

// Oversees reports whether p may see what concerns the whole installation. Until there is an operator key, any API key may.
func (a *Authenticator) Oversees(p Principal) bool {
	return p.Operator || !a.current.Load().operated && p.User == "" && p.Run == ""
}

// ActingFor lets an operator choose its tenant. For anyone else, or with no name, it changes nothing.
func (p Principal) ActingFor(tenant string) (Principal, error) {
	if !p.Operator || tenant == "" {
		return p, nil
	}
	if p.Tenant = tenant; !validName(tenant) {
		return p, fmt.Errorf("a tenant's name is 1 to %d bytes of text", maxName)
	}
	return p, nil
}

// Authenticate judges the first credential present among Rejoin-Key,
// Authorization: Bearer, ?token= and the providers' key headers. A bad one is an
// error even if a later one is good. With authentication off, everyone is the default tenant.
func (a *Authenticator) Authenticate(r *http.Request) (Principal, error) {
	c := a.current.Load()
	if !c.enabled() {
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
	if p, ok := c.keys[sha256.Sum256([]byte(credential))]; ok {
		return p, nil
	}
	if c.jwts != nil && (looksLikeJWT(credential) || len(c.keys) == 0) {
		return c.jwts.verify(r.Context(), credential)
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
func (a *Authenticator) ReadToken(tenant, user, run, instance string) (token string, expires time.Time) {
	return a.tokens.sign(Principal{Tenant: tenant, User: user, Run: run, Instance: instance})
}
