package auth

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

func TestTheTenantClaimMayBeNestedOrHaveDots(t *testing.T) {
	type object = map[string]any
	for path, given := range map[string]claims{
		"app_metadata.org":               {"app_metadata": object{"org": "acme"}},
		"a.b.c":                          {"a": object{"b": object{"c": "acme"}}},
		"https://example.com/org":        {"https://example.com/org": "acme"},
		"https://example.com/app.org.id": {"https://example.com/app": object{"org.id": "acme"}},
	} {
		if p, err := bearer(open(t, Options{JWTSecret: jwtSecret, TenantClaim: path, RequireTenant: true}), shared(t, given)); p.Tenant != "acme" {
			t.Errorf("%s: got %+v (%v)", path, p, err)
		}
	}
}

func TestAnAbsentTenantClaimIsLoggedOrRefused(t *testing.T) {
	for _, given := range []claims{{}, {"app_metadata": "acme"}, {"app_metadata": map[string]any{"other": "acme"}}} {
		var log bytes.Buffer
		opts := Options{JWTSecret: jwtSecret, TenantClaim: "app_metadata.org", Logger: slog.New(slog.NewTextHandler(&log, nil))}
		a := open(t, opts)
		for range 3 {
			if p, err := bearer(a, shared(t, given)); p.Tenant != defaultTenant {
				t.Errorf("%v: got %+v (%v)", given, p, err)
			}
		}
		if strings.Count(log.String(), "claim=app_metadata.org") != 1 {
			t.Errorf("%v: want one warning, got %q", given, &log)
		}
		opts.RequireTenant = true
		_, err := bearer(open(t, opts), shared(t, given))
		wantError(t, err, "no app_metadata.org claim")
	}
}

func TestAJWTThatDemandsAnExtensionIsRefused(t *testing.T) {
	for _, crit := range []any{[]string{"b64"}, []string{}, "exp", nil} {
		token := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"sub": "ann", "exp": time.Now().Add(time.Hour).Unix()})
		token.Header["crit"] = crit
		signed, _ := token.SignedString([]byte(jwtSecret))
		_, err := bearer(open(t, Options{JWTSecret: jwtSecret}), signed)
		wantError(t, err, "crit")
	}
}

func TestAReloadReplacesEveryKeyOrNone(t *testing.T) {
	a := open(t, Options{Keys: []string{"acme:old"}})
	token, _ := a.ReadToken("acme", "", "r", "")
	wantError(t, a.Reload(Options{}), "no key is left")
	wantError(t, a.Reload(Options{Keys: []string{"acme:new"}, OperatorKeys: []string{"new"}}), "--operator-key number 1")
	if p, _ := bearer(a, "old"); p.Tenant != "acme" || !a.Oversees(p) {
		t.Fatalf("after two failures the old key is %+v", p)
	}
	if err := a.Reload(Options{Keys: []string{"acme:new"}, OperatorKeys: []string{"boss"}, JWTSecret: jwtSecret}); err != nil {
		t.Fatal(err)
	}
	_, err := bearer(a, "old")
	wantError(t, err, "not one of")
	for credential, oversees := range map[string]bool{"new": false, "boss": true, token: false, shared(t, nil): false} {
		if p, err := bearer(a, credential); err != nil || a.Oversees(p) != oversees {
			t.Errorf("%.8s is %+v (%v)", credential, p, err)
		}
	}
}

func TestAReadTokenOfTheLastReleaseStillOpensItsRun(t *testing.T) {
	a := open(t, Options{Keys: []string{"k"}})
	body := binary.AppendVarint(nil, time.Now().Add(time.Hour).Unix())
	for _, field := range []string{"acme", "", "r"} {
		body = append(binary.AppendVarint(body, int64(len(field))), field...)
	}
	if p, err := bearer(a, tokenPrefix+base64.RawURLEncoding.EncodeToString(append(body, mac(a.tokens.keys[0], body)...))); p != (Principal{Tenant: "acme", Run: "r"}) {
		t.Errorf("got %+v (%v)", p, err)
	}
}

func TestClocksMayDifferByHalfAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := open(t, Options{JWTSecret: jwtSecret})
		for skew, accepted := range map[int64]bool{29: true, 31: false} {
			for _, given := range []claims{{"exp": time.Now().Unix() - skew}, {"nbf": time.Now().Unix() + skew}} {
				if _, err := bearer(a, shared(t, given)); (err == nil) != accepted {
					t.Errorf("%v: %v", given, err)
				}
			}
		}
	})
}

func TestTheKeySetIsRefreshedAndOutlastsItsProvider(t *testing.T) {
	p := newProvider(t)
	_, key := p.rotate("only")
	synctest.Test(t, func(t *testing.T) {
		a := open(t, Options{JWKSURL: p.url, Logger: slog.New(slog.DiscardHandler)})
		p.keySet.Store("")
		time.Sleep(25 * time.Minute)
		if _, err := bearer(a, sign(t, jwt.SigningMethodEdDSA, key, "only", nil)); err != nil || p.fetches.Load() != 3 {
			t.Errorf("after %d fetches: %v", p.fetches.Load(), err)
		}
	})
}
