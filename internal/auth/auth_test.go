package auth

import (
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t *testing.T, opts Options) *Authenticator {
	t.Helper()
	if opts.Secrets == nil {
		opts.Secrets = []string{"the secret"}
	}
	a, err := New(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func ask(a *Authenticator, query string, headers ...string) (Principal, error) {
	r := httptest.NewRequest(http.MethodGet, "/v1/runs"+query, nil)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	return a.Authenticate(r)
}

func bearer(a *Authenticator, credential string) (Principal, error) {
	return ask(a, "", "Authorization", "Bearer "+credential)
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one that says %q", err, text)
	}
}

func TestWithAuthOffEveryoneIsTheDefaultTenant(t *testing.T) {
	a := open(t, Options{})
	if p, err := bearer(a, "a provider's key"); a.Enabled() || err != nil || p != (Principal{Tenant: "default"}) {
		t.Fatalf("enabled %v, principal %+v, error %v", a.Enabled(), p, err)
	}
}

func TestWhereACredentialMayStand(t *testing.T) {
	a := open(t, Options{Keys: []string{"plain", "acme:k:with:colons", " beta:padded\n"}})
	token, _ := a.ReadToken("acme", "ann", "r1", "")
	reader := Principal{Tenant: "acme", User: "ann", Run: "r1"}
	for name, c := range map[string]struct {
		query   string
		headers []string
		want    Principal
		refusal string
	}{
		"bearer":                 {headers: []string{"Authorization", "Bearer plain"}, want: Principal{Tenant: "default"}},
		"scheme in lower case":   {headers: []string{"Authorization", "bearer   padded"}, want: Principal{Tenant: "beta"}},
		"Rejoin-Key first":       {headers: []string{"Rejoin-Key", "k:with:colons", "Authorization", "Bearer plain"}, want: Principal{Tenant: "acme"}},
		"Rejoin-Key with scheme": {headers: []string{"Rejoin-Key", "Bearer plain"}, want: Principal{Tenant: "default"}},
		"token in the query":     {query: "?token=" + token, want: reader},
		"token in a header":      {headers: []string{"Rejoin-Key", token}, want: reader},
		"token behind Basic":     {query: "?token=" + token, headers: []string{"Authorization", "Basic YTpi"}, want: reader},
		"nothing":                {refusal: "no credential"},
		"no scheme":              {headers: []string{"Authorization", "plain"}, refusal: "no credential"},
		"key in the query":       {query: "?token=plain", refusal: "only a run's read token"},
		"tenant and key":         {headers: []string{"Rejoin-Key", "beta:padded"}, refusal: "--api-key"},
		"no second chance":       {headers: []string{"Rejoin-Key", "plai", "Authorization", "Bearer plain"}, refusal: "--api-key"},
		"too long":               {headers: []string{"Rejoin-Key", strings.Repeat("k", maxCredential+1)}, refusal: "longer than"},
	} {
		t.Run(name, func(t *testing.T) {
			got, err := ask(a, c.query, c.headers...)
			if c.refusal != "" {
				wantError(t, err, c.refusal)
			}
			if got != c.want {
				t.Fatalf("got %+v (%v), want %+v", got, err, c.want)
			}
		})
	}
}

func TestBadOptionsAreNamedWithoutTheirSecrets(t *testing.T) {
	secrets := []string{"s"}
	for want, opts := range map[string]Options{
		"number 2: the key":        {Secrets: secrets, Keys: []string{"hunter2", "acme:"}},
		"number 1: the key":        {Secrets: secrets, Keys: []string{"acme: hunter2"}},
		"number 1: the tenant":     {Secrets: secrets, Keys: []string{":hunter2"}},
		"number 2: another tenant": {Secrets: secrets, Keys: []string{"a:hunter2", "b:hunter2"}},
		"kept for read tokens":     {Secrets: secrets, Keys: []string{"rjt_hunter2"}},
		"--jwt-secret":             {Secrets: secrets, JWTSecret: "hunter2"},
		"--jwks-url":               {Secrets: secrets, JWKSURL: "hunter2"},
		"--token-ttl":              {Secrets: secrets, TokenTTL: -1},
		"--secret":                 {},
		"--old-secret":             {Secrets: []string{"hunter2", ""}},
	} {
		_, err := New(t.Context(), opts)
		wantError(t, err, want)
		if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q repeats a secret", err)
		}
	}
}

func TestReadTokenLastsItsTTL(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := open(t, Options{Keys: []string{"k"}, TokenTTL: time.Hour})
		token, expires := a.ReadToken("t", "", "r", "")
		if left := time.Until(expires); left != time.Hour {
			t.Fatalf("expires in %v", left)
		}
		time.Sleep(time.Hour - time.Millisecond)
		if _, err := bearer(a, token); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Millisecond)
		_, err := bearer(a, token)
		wantError(t, err, "expired")
	})
}

func TestReadTokenKeepsOddNamesApart(t *testing.T) {
	a := open(t, Options{Keys: []string{"k"}})
	for _, want := range []Principal{
		{Tenant: "a", Run: "bc"}, {Tenant: "ab", Run: "c"}, {Tenant: "a", User: "b", Run: "c"}, {Tenant: "a", Run: "b", Instance: "c"},
		{Tenant: "北", User: "a|b.c", Run: "../?&#% *>"}, {Tenant: "t", User: "u", Run: strings.Repeat("é", 128)},
	} {
		token, _ := a.ReadToken(want.Tenant, want.User, want.Run, want.Instance)
		if got, err := ask(a, "?token="+token); got != want {
			t.Errorf("got %+v (%v), want %+v", got, err, want)
		}
	}
}

func TestAnyChangeSpoilsAReadToken(t *testing.T) {
	a := open(t, Options{Keys: []string{"k"}})
	token, _ := a.ReadToken("acme", "ann", "r1", "")
	forNoRun, _ := a.ReadToken("acme", "", "", "")
	spoiled := []string{token + "A", forNoRun}
	for i := range len(token) {
		spoiled = append(spoiled, token[:i], token[:i]+string(token[i]^1)+token[i+1:])
	}
	for _, s := range spoiled {
		if p, err := bearer(a, s); err == nil {
			t.Errorf("%q was taken as %+v", s, p)
		}
	}
}

func TestReadTokensSurviveRotationUntilTheOldSecretGoes(t *testing.T) {
	with := func(secrets ...string) *Authenticator { return open(t, Options{Keys: []string{"k"}, Secrets: secrets}) }
	before, _ := with("old").ReadToken("t", "", "r", "")
	during, _ := with("new", "old").ReadToken("t", "", "r", "")
	if _, err := bearer(with("new", "old"), before); err != nil {
		t.Error(err)
	}
	if _, err := bearer(with("new"), during); err != nil {
		t.Error(err)
	}
	_, err := bearer(with("new"), before)
	wantError(t, err, "another --secret")
}

func TestStripRemovesOurCredentialsAndNoOthers(t *testing.T) {
	a := open(t, Options{Keys: []string{"acme:a2V5==", "odd,key;1", "k"}, JWTSecret: jwtSecret, Audience: "rejoin"})
	token, _ := a.ReadToken("acme", "", "r", "")
	ours := shared(t, claims{"aud": "rejoin"})
	backends := shared(t, claims{"aud": "the backend"})
	var many string
	for i := range maxSignatureChecks + 1 {
		many += shared(t, claims{"aud": "the backend", "jti": i}) + " "
	}
	for value, stripped := range map[string]bool{
		"a2V5==":                      true,
		"Bearer a2V5==":               true,
		"Token odd,key;1":             true,
		"theme=dark; key=a2V5==; a=b": true,
		"session=" + ours:             true,
		"Bearer " + ours:              true,
		"Bearer " + shared(t, claims{"aud": "rejoin", "exp": 1}):         true,
		"https://app.example/?token=" + token + "#top":                   true,
		"Basic " + base64.StdEncoding.EncodeToString([]byte("x:a2V5==")): true,
		many:                                        true,
		"acme:a2V5==":                               true,
		"Bearer acme:odd,key;1":                     true,
		"https://me:k@example.com":                  true,
		"a=100%; key=a2V5%3D%3D":                    true,
		"next=%2F%3Fkey%3Da2V5%253d%253d":           true,
		"auth=Bearer+" + ours:                       true,
		"user=%7B%22jwt%22%3A%22" + ours + "%22%7D": true,

		"Bearer sk-provider": false,
		"Bearer " + backends: false,
		"a=100%; b=%zz%":     false,
		"keep-alive":         false,
		"Basic YTpi":         false,
	} {
		h := http.Header{"X-Any": {"first", value}, "Rejoin-Key": {"whatever"}, "Accept": {"*/*"}}
		a.Strip(h, "")
		if _, kept := h["X-Any"]; kept == stripped || h.Get("Rejoin-Key") != "" || h.Get("Accept") == "" {
			t.Errorf("%q: left %v", value, h)
		}
	}
}
