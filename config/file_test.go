package config

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

const sample = `# Réglages
data-dir: données
api-key:
  - 0123456789012345
  - 1e3456789012345678
  - acme:${ACME_KEY}
jwt-audience: ""
max-event-size: 1.5 MiB
demo: yes
backend:
  plain: http://127.0.0.1:1/v1
  full:
    url: http://127.0.0.1:2
    headers: &shared
      authorization: Bearer ${ACME_KEY}
      x-template: $${kept}
      anthropic-version: 2023-06-01
    dialect: anthropic
    recovery: restart
    recovery-timeout: 5m
    methods: [get, POST]
    forward: user, jwt
    idle-timeout: 1m
    max-run-size: 1Gi
  twin:
    url: http://127.0.0.1:3
    headers: *shared
`

func loadSample(t *testing.T, yaml string) *Config {
	t.Helper()
	return sources{yaml: yaml, env: []string{"ACME_KEY=a$b#c"}}.mustLoad(t)
}

func TestFileValuesKeepTheirText(t *testing.T) {
	c := loadSample(t, sample)
	equal(t, "data-dir", c.NATS.DataDir, "données")
	equal(t, "keys", c.Auth.Keys, []string{"0123456789012345", "1e3456789012345678", "acme:a$b#c"})
	equal(t, "max-event-size", c.Limits.MaxEventSize, int64(3<<19))
	equal(t, "demo", c.Demo, true)
	headers := map[string]string{"Authorization": "Bearer a$b#c", "X-Template": "${kept}", "Anthropic-Version": "2023-06-01"}
	equal(t, "backends", c.Backends, []Backend{
		{Name: "plain", URL: "http://127.0.0.1:1/v1"},
		{
			Name: "full", URL: "http://127.0.0.1:2", Headers: headers, Dialect: "anthropic", Recovery: "restart", RecoveryTimeout: 5 * time.Minute,
			Limits: Limits{IdleTimeout: time.Minute, MaxRunSize: 1 << 30}, Methods: []string{"GET", "POST"}, Forward: []string{"user", "jwt"},
		},
		{Name: "twin", URL: "http://127.0.0.1:3", Headers: headers},
	})
}

func TestFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	windows := strings.ReplaceAll(sample, "\n", "\r\n")
	utf16 := func(order unicode.Endianness) string {
		encoded, err := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(windows)
		if err != nil {
			t.Fatal(err)
		}
		return encoded
	}
	want := loadSample(t, sample)
	for name, yaml := range map[string]string{
		"CRLF":             windows,
		"byte-order mark":  "\uFEFF" + windows,
		"UTF-16LE":         utf16(unicode.LittleEndian),
		"UTF-16BE":         utf16(unicode.BigEndian),
		"document markers": "---\n" + sample + "---\n",
		"no final newline": strings.TrimSpace(sample),
	} {
		equal(t, name, loadSample(t, yaml), want)
	}
}

func TestFileOfCommentsSetsNothing(t *testing.T) {
	equal(t, "config", sources{yaml: "# demo: true\n"}.mustLoad(t), sources{}.mustLoad(t))
}

func TestBackendsMayBeAList(t *testing.T) {
	c := sources{yaml: "backend:\n  - a=http://127.0.0.1:1/x,y\n  - b=http://127.0.0.1:2\n"}.mustLoad(t)
	equal(t, "backends", c.Backends, []Backend{{Name: "a", URL: "http://127.0.0.1:1/x,y"}, {Name: "b", URL: "http://127.0.0.1:2"}})
}

func TestABackendsCancelUnreadIsASecondOrMore(t *testing.T) {
	const backend = "backend:\n  a: {url: 'http://127.0.0.1:1', cancel-unread: %s}\n"
	equal(t, "cancel-unread", loadSample(t, fmt.Sprintf(backend, "30s")).Backends[0].CancelUnread, 30*time.Second)
	if _, err := (sources{yaml: fmt.Sprintf(backend, "30ms")}).load(t); err == nil || !strings.Contains(err.Error(), "cancel-unread") {
		t.Errorf("got %v", err)
	}
}
