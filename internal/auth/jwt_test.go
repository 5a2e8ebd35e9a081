package auth

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const jwtSecret = "0123456789abcdef0123456789abcdef"

type claims = jwt.MapClaims

// sign makes a good token for ann with the given changes; nil removes a claim.
func sign(t *testing.T, method jwt.SigningMethod, key any, keyID string, changes claims) string {
	t.Helper()
	all := claims{"sub": "ann", "exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(all, changes)
	maps.DeleteFunc(all, func(_ string, v any) bool { return v == nil })
	token := jwt.NewWithClaims(method, all)
	if keyID != "" {
		token.Header["kid"] = keyID
	}
	signed, err := token.SignedString(key)
	if err != nil {
		t.Fatal(err)
	}
	return signed
}

func shared(t *testing.T, changes claims) string {
	t.Helper()
	return sign(t, jwt.SigningMethodHS256, []byte(jwtSecret), "", changes)
}

func TestJWTClaims(t *testing.T) {
	a := open(t, Options{JWTSecret: jwtSecret, Issuer: "idp", Audience: "rejoin", TenantClaim: "org"})
	in := func(d time.Duration) int64 { return time.Now().Add(d).Unix() }
	for name, c := range map[string]struct {
		changes         claims
		tenant, refusal string
	}{
		"no tenant":         {tenant: "default"},
		"tenant":            {changes: claims{"org": "acme", "tenant": "other"}, tenant: "acme"},
		"several audiences": {changes: claims{"aud": []string{"x", "rejoin"}}, tenant: "default"},
		"small skew":        {changes: claims{"nbf": in(5 * time.Second)}, tenant: "default"},
		"expired":           {changes: claims{"exp": in(-time.Minute)}, refusal: "expired"},
		"early":             {changes: claims{"nbf": in(time.Hour)}, refusal: "not valid yet"},
		"no expiry":         {changes: claims{"exp": nil}, refusal: "exp is required"},
		"expiry as text":    {changes: claims{"exp": "never"}, refusal: "wrong type"},
		"other issuer":      {changes: claims{"iss": "x"}, refusal: "--jwt-issuer"},
		"no issuer":         {changes: claims{"iss": nil}, refusal: "--jwt-issuer"},
		"other audience":    {changes: claims{"aud": "x"}, refusal: "--jwt-audience"},
		"no subject":        {changes: claims{"sub": nil}, refusal: "sub claim"},
		"numeric subject":   {changes: claims{"sub": 7}, refusal: "sub claim"},
		"huge subject":      {changes: claims{"sub": strings.Repeat("a", maxName+1)}, refusal: "sub claim"},
		"empty tenant":      {changes: claims{"org": ""}, refusal: "org claim"},
		"numeric tenant":    {changes: claims{"org": 7}, refusal: "org claim"},
		"tenant of 2 lines": {changes: claims{"org": "a\nb"}, refusal: "org claim"},
	} {
		t.Run(name, func(t *testing.T) {
			all := claims{"iss": "idp", "aud": "rejoin"}
			maps.Copy(all, c.changes)
			got, err := bearer(a, shared(t, all))
			if c.refusal != "" {
				wantError(t, err, c.refusal)
			} else if got != (Principal{Tenant: c.tenant, User: "ann"}) {
				t.Fatalf("got %+v, %v", got, err)
			}
		})
	}
}

// provider serves the key set of one Ed25519 key at a time.
type provider struct {
	url     string
	keySet  atomic.Value
	fetches atomic.Int32
}

func newProvider(t *testing.T) *provider {
	p := &provider{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		p.fetches.Add(1)
		if body, _ := p.keySet.Load().(string); body != "" {
			_, _ = w.Write([]byte(body))
			return
		}
		w.WriteHeader(http.StatusNotFound)
	}))
	t.Cleanup(server.Close)
	p.url = server.URL
	return p
}

func (p *provider) rotate(keyID string) (ed25519.PublicKey, ed25519.PrivateKey) {
	public, private, _ := ed25519.GenerateKey(nil)
	p.keySet.Store(fmt.Sprintf(`{"keys":[{"kty":"OKP","crv":"Ed25519","kid":%q,"x":%q}]}`, keyID, base64.RawURLEncoding.EncodeToString(public)))
	return public, private
}

func TestOnlyTheConfiguredKeysSign(t *testing.T) {
	p := newProvider(t)
	_, stranger := p.rotate("1")
	public, private := p.rotate("1")
	byKeySet, bySecret := sign(t, jwt.SigningMethodEdDSA, private, "1", nil), shared(t, nil)
	tokens := []string{
		byKeySet, bySecret, "ey.ey.ey", "word",
		sign(t, jwt.SigningMethodEdDSA, stranger, "1", nil),
		sign(t, jwt.SigningMethodHS256, []byte(public), "1", nil),
		sign(t, jwt.SigningMethodHS256, []byte{}, "", nil),
		sign(t, jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, "", nil),
	}
	for _, opts := range []Options{{JWKSURL: p.url}, {JWTSecret: jwtSecret}, {JWKSURL: p.url, JWTSecret: jwtSecret}} {
		a := open(t, opts)
		for i, token := range tokens {
			want := token == byKeySet && opts.JWKSURL != "" || token == bySecret && opts.JWTSecret != ""
			if _, err := bearer(a, token); (err == nil) != want {
				t.Errorf("%+v, token %d: error %v", opts, i, err)
			}
			h := http.Header{"Authorization": {"Bearer " + token}}
			if a.Strip(h, ""); (len(h) == 0) != want {
				t.Errorf("%+v, token %d: left %v", opts, i, h)
			}
		}
	}
}

func TestNewKeyIsFetchedButUnknownKeysCannotFloodTheProvider(t *testing.T) {
	p := newProvider(t)
	_, old := p.rotate("old")
	a := open(t, Options{JWKSURL: p.url})
	_, current := p.rotate("new")
	if _, err := bearer(a, sign(t, jwt.SigningMethodEdDSA, current, "new", nil)); err != nil {
		t.Fatal(err)
	}
	for range 20 {
		_, err := bearer(a, sign(t, jwt.SigningMethodEdDSA, old, "old", nil))
		wantError(t, err, "matches no key")
	}
	if n := p.fetches.Load(); n != 2 {
		t.Fatalf("%d fetches, want 2", n)
	}
}

func TestUnusableKeySetStopsStartUp(t *testing.T) {
	p := newProvider(t)
	for body, want := range map[string]string{
		"":                   "status 404",
		"<html>":             "invalid character",
		`{"jwks_uri":"..."}`: "has no keys",
		`{"pad":"` + strings.Repeat("a", maxKeySet) + `"}`: "too large",
	} {
		p.keySet.Store(body)
		_, err := New(t.Context(), Options{Secrets: []string{"s"}, JWKSURL: p.url + "?key=hunter2"})
		wantError(t, err, want)
		if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q repeats the URL's query", err)
		}
	}
}
