package e2e

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// cliFreePorts keeps a serve off the default ports.
func cliFreePorts() []string {
	return []string{"REJOIN_LISTEN=127.0.0.1:0", "REJOIN_NATS_LISTEN=127.0.0.1:0"}
}

// cliReady waits for the ready line and returns a client for its address.
func (s *site) cliReady(p *rig.Process) *rig.Server {
	s.t.Helper()
	client := rig.NewClient("http://" + s.cliLogged(p, `msg=ready .*http=(\S+)`))
	s.t.Cleanup(client.HTTP.CloseIdleConnections)
	return &rig.Server{Process: p, Client: client}
}

func (s *site) cliWantStatus(c *rig.Client, path string, want int) {
	s.t.Helper()
	reply, err := c.Do(s.ctx, http.MethodGet, path, nil)
	s.check(err)
	if reply.Status != want {
		s.t.Errorf("GET %s gave %d, want %d: %.200s", path, reply.Status, want, reply.Body)
	}
}

func TestCLIStartUpNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	running := s.serve()
	taken, takenByNATS := strings.TrimPrefix(running.URL, "http://"), strings.TrimPrefix(running.NATSURL, "nats://")
	nobody := s.cliFreeAddr()

	for want, args := range map[string][]string{
		`unknown flag --hartbeat .*--heartbeat`:      {"serve", "--hartbeat=hush"},
		`serve takes only flags`:                     {"serve", "--api-key", "one", "hush"},
		`--heartbeat: bad value "soon"`:              {"serve", "--heartbeat", "soon"},
		`"REJOIN_HARTBEAT" is not a setting`:         {"REJOIN_HARTBEAT=1s", "serve"},
		`typo.yaml:2: .*unknown key "secrets"`:       {"serve", "--config", s.cliFile("typo.yaml", "demo: true\nsecrets: hush")},
		`backend "ai": .*klingon`:                    {"serve", "--config", s.cliFile("dialect.yaml", "backend: {ai: {url: 'http://"+nobody+"', dialect: klingon}}")},
		taken + `: address already in use.*--listen`: {"serve", "--listen", taken},
		`address already in use.*--metrics-listen`:   {"serve", "--metrics-listen", taken},
		`address already in use.*--nats-listen`:      {"serve", "--nats-listen", takenByNATS},
		`in use by another rejoin.*--data-dir`:       {"serve", "--data-dir", filepath.Join(running.Dir, ".rejoin")},
		`cannot create the data directory`:           {"serve", "--data-dir", s.config},
		`--tls-cert and --tls-key: open absent.pem`:  {"serve", "--tls-cert", "absent.pem", "--tls-key", "absent.pem"},
		`a NATS URL is malformed`:                    {"gateway", "--secret", rig.Secret, "--nats", "nats://me:hush/%@" + nobody},
	} {
		s.cli(append(cliFreePorts(), args...)...).fails(want).never("hush", rig.Secret, "msg=ready")
	}
}

func TestCLIServeKeepsItsSecretAndRuns(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	const key = "key-for-the-demo-0123456789"
	addr := s.cliFreeAddr()
	_, port, _ := net.SplitHostPort(addr)
	env := []string{"PORT=" + port, "REJOIN_NATS_LISTEN=127.0.0.1:0", "REJOIN_API_KEY=" + key, "REJOIN_PORT=tcp://10.0.0.1:80", "REJOIN_SERVICE_HOST=10.0.0.1"}
	file := s.cliFile("windows.yaml", "\uFEFFdemo: true\r\nlisten: 127.0.0.1:0\r\nlog-level: error\r\ndrain-spread: 0s\r\n")
	g := s.cliReady(s.cliLaunch(env, "serve", "--config", file))
	if g.URL != "http://"+addr {
		t.Fatalf("it listens on %s, want PORT %s", g.URL, port)
	}
	g.Key = key
	s.post(g, "/v1/runs", rig.Object{"id": "r", "backend": "demo", "body": rig.Object{"tokens": 5, "delay_ms": 1}})
	s.wantEnd(g, "r", "completed")
	token := strings.TrimSpace(s.cli("PORT="+port, "REJOIN_API_KEY="+key, "token", "r").prints(`\A\S+\n\z`).stdout)

	s.check(g.Stop(s.ctx))
	s.check(g.Launch())
	s.cliLogged(g.Process, `(?s)msg=ready.*msg=ready`)
	g.Key = ""
	s.cliWantStatus(g.Client, "/v1/runs/r/events", http.StatusUnauthorized)
	s.cliWantStatus(g.Client, "/v1/runs/r/events?token="+token, http.StatusOK)

	path := filepath.Join(g.Dir, ".rejoin", "secret")
	secret, err := os.ReadFile(path)
	s.check(err)
	info, err := os.Stat(path)
	s.check(err)
	if info.Mode().Perm() != 0o600 || strings.Contains(g.Log(), strings.TrimSpace(string(secret))) || strings.Contains(g.Log(), key) {
		t.Errorf("a secret is exposed: mode %v, log:\n%s", info.Mode(), g.Log())
	}
}

func TestCLIServeDrainsItsProducerBeforeItsReaders(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0, "--drain-spread", "0s")
	g := s.serve()
	backend := s.start(g, "r")
	backend.send("before")
	reader := s.watch(g, "r").expect("before")

	g.Signal(syscall.SIGTERM)
	s.cliLogged(g.Process, "draining")
	backend.send("after")
	reader.expect("after")
	backend.send("last")
	backend.finish()
	reader.expectLast("last", "end:completed")
	s.check(g.Wait(s.ctx))
	if trouble := regexp.MustCompile(`level=(WARN|ERROR).*`).FindString(g.Log()); trouble != "" {
		t.Errorf("a clean stop logged: %s", trouble)
	}
}

func TestCLISecondSignalExitsAtOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve()
	s.start(g, "never-ends")
	g.Signal(syscall.SIGTERM)
	s.cliLogged(g.Process, "draining")
	g.Signal(syscall.SIGINT)
	if exit, ok := errors.AsType[*exec.ExitError](g.Wait(s.ctx)); !ok || exit.ExitCode() != 130 {
		t.Errorf("it ended with %v, want status 130", exit)
	}
}

func TestCLIProducerServesOnlyHealthAndMetrics(t *testing.T) {
	t.Parallel()
	const key = "key-for-metrics-0123456789"
	s := newSite(t, 1, "--api-key", key)
	p := s.producer()
	s.cliWantStatus(p.Client, "/healthz", http.StatusOK)
	s.cliWantStatus(p.Client, "/metrics", http.StatusUnauthorized)
	p.Key = key
	for path, status := range map[string]int{"/metrics": 200, "/": 404, "/v1/runs": 404, "/debug/pprof/": 404} {
		s.cliWantStatus(p.Client, path, status)
	}

	g := s.gateway("--metrics-listen", "127.0.0.1:0", "--pprof", "--log-format", "json")
	g.Key = key
	private := rig.NewClient("http://" + s.cliLogged(g.Process, `"msg":"ready".*"metrics":"([^"]+)"`))
	defer private.HTTP.CloseIdleConnections()
	for _, path := range []string{"/metrics", "/debug/pprof/heap"} {
		s.cliWantStatus(private, path, http.StatusOK)
		s.cliWantStatus(g.Client, path, http.StatusNotFound)
	}
	s.cliWantStatus(private, "/debug/pprof/cmdline", http.StatusNotFound)

	s.nats.Kill()
	eventually(t, func() error {
		if p.Get(s.ctx, "/readyz", nil) == nil {
			return errors.New("the producer is ready without NATS")
		}
		return nil
	})
	s.cliWantStatus(p.Client, "/healthz", http.StatusOK)
}

func TestCLIRequestHeadersAreBounded(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0, "--read-timeout", "1s")
	g := s.serve()
	for size, want := range map[int]int{60 << 10: http.StatusOK, 100 << 10: http.StatusRequestHeaderFieldsTooLarge} {
		reply, err := g.Do(s.ctx, http.MethodGet, "/healthz", nil, "Cookie", strings.Repeat("x", size))
		s.check(err)
		if reply.Status != want {
			t.Errorf("%d bytes of headers gave %d, want %d", size, reply.Status, want)
		}
	}

	conn, err := net.Dial("tcp", strings.TrimPrefix(g.URL, "http://"))
	s.check(err)
	defer func() { _ = conn.Close() }()
	_, err = io.WriteString(conn, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n")
	s.check(errors.Join(err, conn.SetReadDeadline(time.Now().Add(patience))))
	if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("unfinished headers kept their connection open")
	}
}
