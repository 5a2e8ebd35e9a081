package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

const (
	operatorKey = "key-of-the-operator-0123456789"
	jwtSecret   = "signs-the-tests-JWTs-0123456789-0123456789"
)

// as is a client of the server with another credential.
func as(g *rig.Server, credential string) *rig.Server {
	client := *g.Client
	client.Key = credential
	return &rig.Server{Process: g.Process, Client: &client}
}

func userJWT(tenant, user string) string {
	token, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"tenant": tenant, "sub": user, "exp": time.Now().Add(time.Hour).Unix()}).SignedString([]byte(jwtSecret))
	return token
}

func TestAServerWaitsUnreadyForNATS(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	s.check(err)
	defer func() { _ = silent.Close() }()
	s.nats.Kill()
	g, unanswered := s.prepare("gateway"), s.prepare("producer", "--nats", "nats://hush@"+silent.Addr().String())
	for _, server := range []*rig.Server{g, unanswered} {
		s.check(server.Launch())
	}
	for _, server := range []*rig.Server{g, unanswered} {
		s.cliLogged(server.Process, `(waiting for NATS).*cannot connect to NATS at 127`)
		s.cliWantStatus(server.Client, "/healthz", http.StatusOK)
	}
	s.cliWantStatus(g.Client, "/readyz", http.StatusServiceUnavailable)
	if s.check(unanswered.Stop(s.ctx)); strings.Contains(unanswered.Log(), "hush") {
		t.Error("the log has NATS's token")
	}
	s.check(s.nats.Nodes[0].Start(s.ctx))
	s.check(g.WaitReady(s.ctx))
	s.post(g, "/v1/runs", nil)
	s.check(g.Stop(s.ctx))
}

func TestSIGHUPReloadsKeysAndNeverKills(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	keys := s.cliFile("keys", "acme:the-first-key-0123456789\n")
	g, p := s.prepare("gateway"), s.prepare("producer")
	for _, server := range []*rig.Server{g, p} {
		server.Env = []string{"REJOIN_API_KEY_FILE=" + keys}
		s.check(server.Start(s.ctx))
	}
	s.post(as(g, "the-first-key-0123456789"), "/v1/runs", rig.Object{"id": "r"})
	reader, err := as(g, "the-first-key-0123456789").Open(s.ctx, http.MethodGet, "/v1/runs/r/events", nil)
	s.check(err)
	defer reader.Close()

	for _, step := range []struct{ keys, logged, works, refused string }{
		{"acme:two words", "(were not reloaded.*REJOIN_API_KEY_FILE)", "the-first-key-0123456789", "two"},
		{"acme:second", "(number 1 is short)", "second", "the-first-key-0123456789"},
	} {
		s.check(os.WriteFile(keys, []byte(step.keys), 0o600))
		for _, server := range []*rig.Server{g, p} {
			server.Signal(syscall.SIGHUP)
			s.cliLogged(server.Process, step.logged)
			s.cliWantStatus(as(server, step.works).Client, "/metrics", http.StatusOK)
			s.cliWantStatus(as(server, step.refused).Client, "/metrics", http.StatusUnauthorized)
		}
	}
	s.post(as(g, "second"), "/v1/runs/r/end", nil)
	for event := (rig.Event{}); event.Name != "rejoin.end"; {
		event, err = reader.Next()
		s.check(err)
	}
}

func TestCLICheckNamesWhatIsWrongAndChangesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	nats, err := net.Listen("tcp", "127.0.0.1:0")
	s.check(err)
	defer func() { _ = nats.Close() }()
	outside := []string{"check", "--secret", rig.Secret, "--nats", "nats://me:hush@" + nats.Addr().String()}

	if r := s.cli("check", "--config", s.config, "--api-key", "hush").prints(`good for .rejoin serve`).never("hush"); !strings.Contains(r.stderr, "short") {
		t.Errorf("no warning: %s", r.stderr)
	}
	s.cli(append(outside, "--role", "gateway")...).prints(`good for .rejoin gateway`)
	for want, args := range map[string][]string{
		`--nats or --nats-context is required`: {"check", "--role", "producer"},
		`beyond loopback and auth is off`:      {"check", "--listen", "0.0.0.0:8788"},
		`--jwt-secret must be at least`:        {"check", "--jwt-secret", "hush"},
		`--jwks-url: cannot read`:              {"check", "--jwks-url", "http://" + s.cliFreeAddr()},
		`--webhook-secret must be`:             {"check", "--webhook", "http://app", "--webhook-secret", "hush"},
		`--nats-creds: `:                       append([]string{"REJOIN_NATS_CREDS=absent"}, outside...),
	} {
		s.cli(args...).fails(want).never("hush")
	}
	if _, err := os.Stat(filepath.Join(s.Dir, ".rejoin")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the data directory: %v", err)
	}
	s.check(nats.(*net.TCPListener).SetDeadline(time.Now().Add(50 * time.Millisecond)))
	if _, err := nats.Accept(); err == nil {
		t.Error("it connected to NATS")
	}
}

func TestCLIShowsOwnersAndTenantsAndErasesAUser(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve("--jwt-secret", jwtSecret, "--operator-key", operatorKey)
	s.post(as(g, userJWT("acme", "ann")), "/v1/runs", rig.Object{"id": "hers", "task": "typo", "metadata": strings.Repeat("x", 9000)})
	s.post(as(g, userJWT("beta", "ann")), "/v1/runs", rig.Object{"id": "theirs"})
	runs := func(args ...string) cliResult {
		return s.cli(append([]string{"REJOIN_URL=" + g.URL, "REJOIN_OPERATOR_KEY=" + operatorKey, "runs"}, args...)...)
	}
	runs("list", "--user", "ann").prints(`USER +TENANT$`, `^hers .* ann +acme$`, `^theirs .* ann +beta$`)
	runs("show", "hers", "--tenant", "acme").prints(`^User +ann$`)
	eventually(t, func() error {
		r := s.cli("doctor", "--nats", g.NATSURL).prints(`^warning +producers +no producer has ever had task typo`, `most unfinished runs: "acme" 1, "beta" 1`)
		if !strings.Contains(r.stdout, `most stored: "acme" 9`) {
			return fmt.Errorf("doctor says:\n%s", r.stdout)
		}
		return nil
	})
	runs("erase", "--tenant", "acme").fails(`--user or --thread`)
	runs("erase", "--user", "ann").fails(`--tenant`)
	runs("erase", "--user", "ann", "--tenant", "acme").prints(`Erased 1 run`)
	runs("list").prints(`theirs`).never("hers")
}

func TestBackendsAreCalledThroughTheEnvironmentsProxy(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.prepare("serve", "--backend", "ai=http://backend.invalid")
	g.Env = []string{"HTTP_PROXY=" + s.backendURL, "NO_PROXY=", "no_proxy="}
	s.check(g.Start(s.ctx))
	call := s.start(g, "r")
	if call.finish(); call.Request.Host != "backend.invalid" {
		t.Errorf("the proxy was asked for %s", call.Request.Host)
	}
}

func TestCLIRestoresIntoAStoreWhoseRunsWereAllDeleted(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	g := s.gateway()
	s.post(g, "/v1/runs", rig.Object{"id": "r"})
	s.cli("backup", "saved", "--nats", s.nats.URL()).prints()
	s.cli("runs", "delete", "r", "--url", g.URL).prints()
	s.check(g.Stop(s.ctx))
	s.cli("restore", "saved", "--nats", s.nats.URL()).prints(`Restored`)
}
