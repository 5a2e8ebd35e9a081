package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func fileWith(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "secret")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestSecretsAreReadFromFiles(t *testing.T) {
	c := sources{
		env: []string{
			"REJOIN_SECRET_FILE=" + fileWith(t, hush+"\n"), "REJOIN_API_KEY_FILE=" + fileWith(t, "\uFEFFa:one\r\n\r\nb:two, c:three\r\n"),
			"REJOIN_PROVIDER_FILE=" + fileWith(t, "sk-1\n"),
		},
		yaml: "secret: from-the-file-0123456789\nbackend: {ai: {url: 'http://ai', headers: {Authorization: 'Bearer ${REJOIN_PROVIDER}'}}}",
	}.mustLoad(t)
	equal(t, "secret", c.Auth.Secret, hush)
	equal(t, "keys", c.Auth.Keys, []string{"a:one", "b:two", "c:three"})
	equal(t, "header", c.Backends[0].Headers["Authorization"], "Bearer sk-1")
}

func TestAMistakeWithASecretOrATenantIsNamed(t *testing.T) {
	for want, s := range map[string]sources{
		"both REJOIN_SECRET and REJOIN_SECRET_FILE": {env: []string{"REJOIN_SECRET=" + hush, "REJOIN_SECRET_FILE=" + fileWith(t, hush)}},
		"REJOIN_SECRET_FILE: cannot read the file":  {env: []string{"REJOIN_SECRET_FILE=" + hush}},
		"REJOIN_API_KEY_FILE: the file is empty":    {env: []string{"REJOIN_API_KEY_FILE=" + fileWith(t, "\n")}},
		"more than one line":                        {env: []string{"REJOIN_SECRET_FILE=" + fileWith(t, hush+"\n"+hush)}},
		`"REJOIN_HEARTBEAT_FILE" is not a setting`:  {env: []string{"REJOIN_HEARTBEAT_FILE=x"}},
		"rejoin.yaml:1: api-key: this looks like":   {yaml: "api-key: [acme:$APP_KEY]"},
		"write ${APP_KEY}":                          {yaml: "api-key: [acme:$APP_KEY]", env: []string{"APP_KEY=" + hush}},
		"write ${app_key}":                          {yaml: "jwt-secret: $app_key", env: []string{"app_key=" + hush}},
		"write ${OPENAI_API_KEY}":                   {yaml: "backend: {ai: {url: 'http://ai', headers: {Authorization: Bearer $OPENAI_API_KEY}}}"},
		"write ${PASSWORD}":                         {yaml: "nats: nats://me:$PASSWORD@nats:4222"},
		"REJOIN_API_KEY: this looks like":           {env: []string{"REJOIN_API_KEY=acme:$(APP_KEY)"}},
		"--api-key: this looks like":                {flags: []string{"api-key=acme:${APP_KEY}"}},
		"--operator-key: want one KEY with no":      {flags: []string{"operator-key=acme:" + hush}},
		"--jwt-require-tenant needs":                {flags: []string{"jwt-require-tenant=true"}},
		"want TENANT=SIZE":                          {flags: []string{"tenant-max-store=1GiB"}},
		"at least 1MiB":                             {flags: []string{"tenant-max-store=acme=100"}},
		"has a size already":                        {yaml: "tenant-max-store: [acme=1GiB, acme=2GiB]"},
		"repeat the tenant":                         {flags: []string{"tenant-backend=acme=a,b"}},
		`gives "acme" the backend opnai, and no`:    {flags: []string{"tenant-backend=acme=opnai", "backend=openai=http://ai"}},
	} {
		if _, err := s.load(t); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), hush) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
	}
}

func TestASecretMayHoldADollar(t *testing.T) {
	for _, key := range []string{"$2b$10$abcdefghijklmnop", "pa$SWORD0123456789", "$xK9vQ2mLp0123456789", "100%SURE%0123456789"} {
		equal(t, "keys", sources{yaml: "api-key: ['acme:" + key + "']"}.mustLoad(t).Auth.Keys, []string{"acme:" + key})
	}
}

func TestAShortKeyGetsAWarning(t *testing.T) {
	warnings := sources{flags: []string{"api-key=" + hush, "api-key=a-tenant-with-a-long-name:hush"}}.mustLoad(t).Warnings()
	if len(warnings) != 1 || !strings.HasPrefix(warnings[0], "--api-key number 2 is short") || strings.Contains(warnings[0], "hush") {
		t.Errorf("got %q", warnings)
	}
}

func TestTenantsHaveCapsAndBackends(t *testing.T) {
	c := sources{yaml: "demo: true\nbackend: {ai: 'http://ai'}\ntenant-max-store: ['*=1GiB', a=b = 2MiB]\ntenant-backend: [acme=ai, acme=demo]"}.mustLoad(t)
	equal(t, "caps", c.TenantMaxStore, map[string]int64{"*": 1 << 30, "a=b": 2 << 20})
	equal(t, "backends", c.TenantBackends, map[string][]string{"acme": {"ai", "demo"}})
}
