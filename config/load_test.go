package config

import (
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

// hush stands for a secret: no error may repeat it.
const hush = "hush-hush-0123456789"

// sources is what a user gave. flags are written NAME=VALUE.
type sources struct {
	command    Command
	flags, env []string
	yaml       string
}

func (s sources) load(t *testing.T) (*Config, error) {
	t.Helper()
	flags := map[string][]string{}
	for _, flag := range s.flags {
		name, value, _ := strings.Cut(flag, "=")
		flags[name] = append(flags[name], value)
	}
	if s.yaml != "" {
		path := filepath.Join(t.TempDir(), "rejoin.yaml")
		if err := os.WriteFile(path, []byte(s.yaml), 0o600); err != nil {
			t.Fatal(err)
		}
		flags["config"] = []string{path}
	}
	if s.command == 0 {
		s.command = Serve
	}
	return Load(s.command, flags, s.env)
}

func (s sources) mustLoad(t *testing.T) *Config {
	t.Helper()
	c, err := s.load(t)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func equal(t *testing.T, what string, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s = %+v, want %+v", what, got, want)
	}
}

func TestDefaultsNeedNoSettings(t *testing.T) {
	c := sources{}.mustLoad(t)
	equal(t, "listen", c.HTTP.Listen, "127.0.0.1:8788")
	equal(t, "nats", c.NATS, NATS{Listen: "127.0.0.1:4222", DataDir: ".rejoin", Sync: time.Second})
	equal(t, "limits", c.Limits, Limits{2 * time.Hour, 20 * time.Minute, 32 << 20, 256 << 20})
	equal(t, "store", c.Store, Store{Retention: 24 * time.Hour, CompactAfter: 10 * time.Minute, MaxSize: 10 << 30, MaxBatchEvents: 1000})
}

func TestFlagBeatsEnvironmentBeatsFile(t *testing.T) {
	c := sources{
		flags: []string{"heartbeat=1s", "demo=false"},
		env:   []string{"REJOIN_HEARTBEAT=2s", "REJOIN_LEASE=2s\r\n", "REJOIN_RETENTION=", "REJOIN_API_KEY=a:one, two,", "REJOIN_DEMO=true"},
		yaml:  "heartbeat: 3s\nlease: 3s\nretention: 3d12h\napi-key: [three]\n",
	}.mustLoad(t)
	equal(t, "heartbeat", c.HTTP.Heartbeat, time.Second)
	equal(t, "demo", c.Demo, false)
	equal(t, "lease", c.Lease, 2*time.Second)
	equal(t, "retention", c.Store.Retention, 84*time.Hour)
	equal(t, "keys", c.Auth.Keys, []string{"a:one", "two"})
}

func TestPortVariableYieldsOnlyToAnExplicitPort(t *testing.T) {
	for want, s := range map[string]sources{
		"127.0.0.1:3000": {},
		"127.0.0.2:3000": {yaml: "listen: 127.0.0.2:1"},
		"0.0.0.0:3000":   {env: []string{"REJOIN_LISTEN=0.0.0.0", "REJOIN_INSECURE=1"}},
		"[::1]:3000":     {flags: []string{"listen=::1"}},
		"localhost:1":    {env: []string{"REJOIN_LISTEN=localhost:1"}},
		"127.0.0.1:2":    {flags: []string{"listen=127.0.0.1:2"}},
	} {
		s.env = append(s.env, "PORT=3000")
		equal(t, "listen", s.mustLoad(t).HTTP.Listen, want)
	}
}

func TestKubernetesServiceLinksAreNotSettings(t *testing.T) {
	c := sources{env: []string{
		"REJOIN_PORT=tcp://10.0.0.1:80", "REJOIN_SERVICE_HOST=10.0.0.1", "REJOIN_SERVICE_PORT=80", "REJOIN_SERVICE_PORT_HTTP=80",
		"REJOIN_PORT_80_TCP=tcp://10.0.0.1:80", "REJOIN_PORT_80_TCP_ADDR=10.0.0.1", "REJOIN_PORT_80_TCP_PROTO=tcp",
		"REJOIN_NATS_PORT=tcp://10.0.0.2:4222", "REJOIN_NATS_SERVICE_HOST=10.0.0.2", "REJOIN_NATS_PORT_4222_TCP_PORT=4222",
	}}.mustLoad(t)
	equal(t, "config", c, sources{}.mustLoad(t))
	for _, s := range settings(new(Config)) {
		if serviceLink.MatchString(s.variable()) {
			t.Errorf("Kubernetes could overwrite %s", s.variable())
		}
	}
}

func TestRolesShareOneSetOfSettings(t *testing.T) {
	shared := sources{
		flags: []string{"nats=nats://127.0.0.1:1", "secret=" + hush, "max-runs=7", "cors-origin=https://app.example.com"},
		yaml:  "backend:\n  ai:\n    url: http://127.0.0.1:1\n    headers: {x-api-key: '${REJOIN_AI_KEY}'}\n",
	}
	shared.command = Gateway
	equal(t, "a gateway's backends", shared.mustLoad(t).Backends, []Backend{{Name: "ai", URL: "http://127.0.0.1:1"}})

	shared.command, shared.env = Producer, []string{"REJOIN_AI_KEY=k", "REJOIN_LISTEN=0.0.0.0"}
	equal(t, "a producer's headers", shared.mustLoad(t).Backends[0].Headers, map[string]string{"X-Api-Key": "k"})

	hidden := slices.IndexFunc(Flags(Gateway), func(f Flag) bool { return f.Name == "max-runs" && f.Ignored })
	equal(t, "a gateway accepts --max-runs", hidden >= 0, true)
}

func TestClientFindsTheGatewayOfTheSameSettings(t *testing.T) {
	for want, s := range map[string]sources{
		"http://127.0.0.1:8788":  {env: []string{"REJOIN_UNRELATED=1"}},
		"https://127.0.0.1:9000": {yaml: "listen: 0.0.0.0:9000\ntls-cert: c.pem\nsecret: ${NOT_SET}"},
		"https://example.com/ai": {env: []string{"REJOIN_URL=https://example.com/ai/", "PORT=1"}},
	} {
		s.command = Client
		equal(t, "url", s.mustLoad(t).URL, want)
	}
}

func TestMistakesAreNamedAndSecretsAreNot(t *testing.T) {
	flags := func(f ...string) sources { return sources{flags: f} }
	env := func(e ...string) sources { return sources{env: e} }
	yaml := func(y string) sources { return sources{yaml: y} }
	for want, s := range map[string]sources{
		`--heartbeat: bad value "15": want a duration with its unit`: flags("heartbeat=15"),
		`--lease: bad value "0s"`:                                    flags("lease=0s"),
		`--retention: bad value "9999d"`:                             flags("retention=9999d"),
		`--max-store: bad value "1,5GB"`:                             flags("max-store=1,5GB"),
		`--max-run-size: bad value "1.024"`:                          flags("max-run-size=1.024"),
		`--start-rate: bad value "NaN"`:                              flags("start-rate=NaN"),
		`--listen: bad value "9000"`:                                 flags("listen=9000"),
		`--listen: bad value "http://localhost:1"`:                   flags("listen=http://localhost:1"),
		`--cors-origin: bad value "https://a.example/"`:              flags("cors-origin=https://a.example/"),
		`--sync: bad value "never"`:                                  flags("sync=never"),
		"--api-key: the value is empty":                              flags("api-key="),
		"--api-key: want one KEY":                                    flags("api-key=" + hush + ",other"),
		"--secret: want at least 16":                                 flags("secret=hush"),
		"--backend: want NAME=URL":                                   flags("backend=https://a.example/?key=" + hush),
		"--backend: ai: want a URL with no user":                     flags("backend=ai=https://me:" + hush + "@a.example"),
		"--backend: two backends are named ai":                       flags("backend=ai=http://a", "backend=ai=http://b"),
		"--backend: want one NAME=URL at a time":                     flags("backend=a=http://a/,b=http://b"),
		"--nats-creds: want the path of a file":                      flags("nats-creds=-----BEGIN " + hush),
		"--config: open absent.yaml":                                 flags("config=absent.yaml"),
		"--listen 0.0.0.0:8788 is beyond loopback":                   flags("listen=0.0.0.0"),
		"--listen :1 is beyond loopback":                             flags("listen=:1"),
		"--nats-listen 0.0.0.0:1 is beyond loopback":                 flags("nats-listen=0.0.0.0:1", "api-key="+hush),
		"--secret is required":                                       flags("nats=nats://me:" + hush + "@127.0.0.1:1"),
		"--replicas above 1 needs a NATS cluster":                    flags("replicas=3"),
		"both --tls-cert and --tls-key":                              flags("tls-cert=c.pem"),
		"--webhook needs --webhook-secret":                           flags("webhook=http://a/" + hush),
		"--pprof needs --metrics-listen":                             flags("pprof=true"),
		"need --jwks-url or --jwt-secret":                            flags("jwt-issuer=me"),
		"--demo adds a backend named demo":                           flags("demo=true", "backend=demo=http://a"),
		"--nats or --nats-context is required":                       {command: Gateway},

		`"REJOIN_API_KEYS" is not a setting; did you mean REJOIN_API_KEY?`: env("REJOIN_API_KEYS=" + hush),
		`REJOIN_DEMO: bad value "maybe"`:                                   env("REJOIN_DEMO=maybe"),
		`PORT: bad value "70000"`:                                          env("PORT=70000"),

		`:2: settings: unknown key "max_runs"; did you mean max-runs?`: yaml("demo: true\nmax_runs: 1"),
		`:2: settings: "lease" is already set on line 1`:               yaml("lease: 1s\nlease: 2s"),
		`:1: shards: bad value "1e2"`:                                  yaml("shards: 1e2"),
		`:1: settings: unknown key "api-key"`:                          yaml("api-key:" + hush + ": x"),
		`:1: settings: want lines of "key: value"`:                     yaml("secret=" + hush),
		`:1: api-key: want a single value`:                             yaml("api-key: [acme: " + hush + "]"),
		`:1: secret: no value`:                                         yaml("secret: #" + hush),
		`:2: secret: no value`:                                         yaml("\nsecret: !" + hush),
		`starts with * but names no anchor`:                            yaml("secret: *" + hush),
		`:1: secret: the value is in typographic quotes`:               yaml("secret: “" + hush + "”"),
		`:1: secret: the environment variable UNSET is not set`:        yaml("secret: ${UNSET}"),
		`:1: secret: the value holds a no-break`:                       yaml("secret: a\u00A0" + hush),
		`only the plain form ${NAME}`:                                  yaml("secret: ${A:-" + hush + "}"),
		`:2: this is not UTF-8`:                                        yaml("demo: true\ndata-dir: caf\xe9"),
		`:1: this is not UTF-8`:                                        yaml("d\x00e\x00m\x00o\x00"),
		`second YAML document`:                                         yaml("demo: true\n---\nlease: 1s"),
		`not valid YAML`:                                               yaml("backend:\n\tai: " + hush),
		`larger than 1 MiB`:                                            yaml(strings.Repeat("#\n", 1<<20)),
		`backend "ai": unknown key "header"; did you mean headers?`:    yaml("backend:\n  ai: {url: 'http://a', header: x}"),
		`backend: ai: want a URL`:                                      yaml("backend:\n  ai: {dialect: sse}"),
		`backend "ai" recovery: bad value "always"`:                    yaml("backend:\n  ai: {url: 'http://a', recovery: always}"),
		`"X-Key" has a character that HTTP does not allow`:             yaml("backend:\n  ai: {url: 'http://a', headers: {x-key: \"a\\n" + hush + "\"}}"),
	} {
		switch _, err := s.load(t); {
		case err == nil || !strings.Contains(err.Error(), want):
			t.Errorf("got %v, want an error with %s", err, want)
		case strings.Contains(err.Error(), "hush"):
			t.Errorf("the error repeats a secret: %v", err)
		}
	}
}
