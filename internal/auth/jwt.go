package auth

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/MicahParks/keyfunc/v3"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/time/rate"
)

const (
	minJWTSecret = 32 // RFC 7518, section 3.2
	clockSkew    = 30 * time.Second
)

type jwtVerifier struct {
	secret           []byte          // nil without JWTSecret
	keySet           keyfunc.Keyfunc // nil without JWKSURL
	methods          jwt.ParserOption
	parser           *jwt.Parser
	issuer, audience string
	tenantClaim      string
	requireTenant    bool
	noTenant         func()
}

func newJWTVerifier(opts Options, keySet keyfunc.Keyfunc) (*jwtVerifier, error) {
	v := &jwtVerifier{issuer: opts.Issuer, audience: opts.Audience, tenantClaim: cmp.Or(opts.TenantClaim, "tenant"), requireTenant: opts.RequireTenant, keySet: keySet}
	seldom := rate.Sometimes{Interval: time.Hour}
	v.noTenant = func() {
		seldom.Do(func() {
			cmp.Or(opts.Logger, slog.Default()).Warn("a JWT has no tenant claim, so its user joins the tenant default; --jwt-require-tenant refuses those", "claim", v.tenantClaim)
		})
	}
	var methods []string
	if opts.JWTSecret != "" {
		if len(opts.JWTSecret) < minJWTSecret {
			return nil, fmt.Errorf("--jwt-secret must be at least %d bytes: a shorter one can be guessed from any token it signed", minJWTSecret)
		}
		v.secret = []byte(opts.JWTSecret)
		methods = append(methods, "HS256", "HS384", "HS512")
	}
	if keySet != nil {
		methods = append(methods, "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA")
	}
	v.methods = jwt.WithValidMethods(methods)
	rules := []jwt.ParserOption{v.methods, jwt.WithExpirationRequired(), jwt.WithLeeway(clockSkew), jwt.WithIssuer(v.issuer)}
	if v.audience != "" {
		rules = append(rules, jwt.WithAudience(v.audience))
	}
	v.parser = jwt.NewParser(rules...)
	return v, nil
}

// looksLikeJWT knows the two ways that a JSON object starts in base64.
func looksLikeJWT(s string) bool {
	return (strings.HasPrefix(s, "ey") || strings.HasPrefix(s, "ew")) && strings.Count(s, ".") == 2
}

// key never offers the key set to an HMAC token: a public key is no secret.
func (v *jwtVerifier) key(public jwt.Keyfunc) jwt.Keyfunc {
	return func(token *jwt.Token) (any, error) {
		if _, shared := token.Method.(*jwt.SigningMethodHMAC); shared {
			return v.secret, nil
		}
		return public(token)
	}
}

func (v *jwtVerifier) verify(ctx context.Context, token string) (Principal, error) {
	claims := jwt.MapClaims{}
	byID := func(t *jwt.Token) (any, error) { return v.keySet.KeyfuncCtx(ctx)(t) }
	parsed, err := v.parser.ParseWithClaims(token, claims, v.key(byID))
	if err != nil {
		return Principal{}, explain(err)
	}
	if _, critical := parsed.Header["crit"]; critical { // RFC 7515, section 4.1.11
		return Principal{}, errors.New("the JWT's crit header demands an extension, and rejoin knows none")
	}
	// With no subject the principal would be the whole tenant.
	user, _ := claims["sub"].(string)
	if !validName(user) {
		return Principal{}, fmt.Errorf("the JWT's sub claim must be a string of 1 to %d bytes: it names the user who owns the runs", maxName)
	}
	claim, found := claimAt(claims, v.tenantClaim)
	tenant, _ := claim.(string)
	switch {
	case !found && v.requireTenant:
		return Principal{}, fmt.Errorf("the JWT has no %s claim to name its tenant (--jwt-require-tenant)", v.tenantClaim)
	case !found:
		v.noTenant()
		tenant = defaultTenant
	case !validName(tenant):
		return Principal{}, fmt.Errorf("the JWT's %s claim must be a string of 1 to %d bytes", v.tenantClaim, maxName)
	}
	return Principal{Tenant: tenant, User: user}, nil
}

// claimAt follows dots into objects, unless a claim's own name has them, as a URL does.
func claimAt(claims map[string]any, path string) (claim any, found bool) {
	claim, found = claims[path]
	for i := len(path) - 1; i > 0 && !found; i-- {
		if inner, ok := claims[path[:i]].(map[string]any); ok && path[i] == '.' {
			claim, found = claimAt(inner, path[i+1:])
		}
	}
	return claim, found
}

// ours reports whether the token was issued for this gateway, whatever its
// dates. It uses the keys at hand: a backend's own JWT must not cause a fetch.
func (v *jwtVerifier) ours(token string) bool {
	claims := jwt.MapClaims{}
	cached := func(*jwt.Token) (any, error) { return v.keySet.VerificationKeySet(context.Background()) }
	if _, err := jwt.ParseWithClaims(token, claims, v.key(cached), v.methods, jwt.WithoutClaimsValidation()); err != nil {
		return false
	}
	issuer, _ := claims.GetIssuer()
	audiences, _ := claims.GetAudience()
	return (v.issuer == "" || issuer == v.issuer) && (v.audience == "" || slices.Contains(audiences, v.audience))
}

// explain replaces the library's text, which can quote parts of the token.
func explain(err error) error {
	for _, known := range []struct {
		cause error
		text  string
	}{
		{jwt.ErrTokenMalformed, "the credential is not a well-formed JWT"},
		{jwt.ErrTokenUnverifiable, "the JWT's key id or algorithm matches no key at --jwks-url"},
		{jwt.ErrTokenSignatureInvalid, "the JWT was not signed with --jwt-secret or a key at --jwks-url"},
		{jwt.ErrTokenExpired, "the JWT has expired: get a new one"},
		{jwt.ErrTokenNotValidYet, "the JWT is not valid yet: check the issuer's clock"},
		{jwt.ErrTokenInvalidIssuer, "the JWT's iss claim is not --jwt-issuer"},
		{jwt.ErrTokenInvalidAudience, "the JWT's aud claim does not hold --jwt-audience"},
		{jwt.ErrTokenRequiredClaimMissing, "the JWT lacks a claim: exp is required, and so are iss with --jwt-issuer and aud with --jwt-audience"},
	} {
		if errors.Is(err, known.cause) {
			return errors.New(known.text)
		}
	}
	return errors.New("a claim of the JWT has the wrong type")
}
