package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// useEverything has a process do each thing that needs something of NATS.
func (s *site) useEverything(args ...string) *rig.Server {
	s.t.Helper()
	hook := make(chan struct{}, 8)
	receiver, err := s.Backend(func(*rig.Call) { hook <- struct{}{} })
	s.check(err)
	g := s.serve(append(args, "--webhook", receiver, "--webhook-secret", "whsec_"+strings.Repeat("A", 32), "--drain-spread", "0s")...)
	start := proxied("r", rig.Object{"to": 200, "pause": 1_000_000, "saveEvery": 50, "padding": strings.Repeat("x", 4000)})
	start["thread"] = "t"
	s.post(g, "/v1/runs", start)
	s.watch(g, "r").expectLast(counted(200)...)
	s.watch(g, "r").expectLast(counted(200)...)
	<-hook
	s.start(g, "cancelled")
	s.post(g, "/v1/runs/cancelled/cancel", nil)
	s.check(errors.Join(g.Get(s.ctx, "/v1/health", nil), g.Get(s.ctx, "/v1/runs", nil)))
	s.cliRuns(g)("delete", "cancelled").prints()
	return g
}

func TestTheDocumentedPermissionsAreEnough(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	page, err := os.ReadFile("../docs/nats.md")
	s.check(err)
	config := regexp.MustCompile("(?s)```conf\n(.*?)```").FindStringSubmatch(string(page))[1]
	config = strings.NewReplacer("$REJOIN_PASSWORD", "a", "$OPERATOR_PASSWORD", "b").Replace(config)
	addr := s.cliNATS(cliStoreConf + "\n" + config)
	g := s.useEverything("--nats", "nats://rejoin:a@"+addr)
	s.check(g.Stop(s.ctx))
	s.check(g.Start(s.ctx))
	s.cli("doctor", "--nats", "nats://operator:b@"+addr).prints(`^ok +producers`)
	s.cli("backup", "saved", "--nats", "nats://operator:b@"+addr).prints()
	s.cli("restore", "saved", "--nats", "nats://operator:b@"+s.cliNATS(cliStoreConf+"\n"+config)).prints()
	if strings.Contains(strings.ToLower(g.Log()), "violation") {
		t.Errorf("a permission is missing:\n%s", g.Log())
	}

	narrow := s.cliNATS(cliStoreConf + "\n" + strings.ReplaceAll(config, "STREAM.CREATE", "STREAM.NOTHING"))
	s.cli("gateway", "--nats", "nats://rejoin:a@"+narrow, "--secret", rig.Secret, "--listen", s.cliFreeAddr()).fails(`STREAM.CREATE.*docs/nats.md`)
}

func TestAJetStreamDomainBehindALeafNode(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	leafOf := func() (hub, leaf string) {
		link := s.cliFreeAddr()
		hub = s.cliNATS(`jetstream {store_dir: store, max_file_store: 1TB, domain: hub}, leafnodes {listen: "` + link + `"}`)
		leaf = s.cliNATS(`jetstream {store_dir: store, domain: edge}, leafnodes {remotes: [{url: "nats://` + link + `"}]}`)
		eventually(t, func() error {
			_, err := s.cliJetStream(leaf).Conn().Request("$JS.hub.API.INFO", nil, time.Second)
			return err
		})
		return hub, leaf
	}
	hub, leaf := leafOf()
	s.useEverything("--nats", leaf, "--nats-domain", "hub")
	if s.cliStream(s.cliJetStream(hub), "REJOIN_INDEX").State.Msgs != 1 {
		t.Error("the run is not in the hub")
	}
	s.cli("backup", "saved", "--nats", leaf, "--nats-domain", "hub").prints()

	s.check(os.MkdirAll(filepath.Join(s.Dir, "nats", "context"), 0o700))
	s.cliFile("nats/context/edge.json", `{"url": "nats://`+leaf+`", "jetstream_domain": "hub"}`)
	doctor := s.cliLaunch([]string{"XDG_CONFIG_HOME=" + s.Dir}, "doctor", "--nats-context", "edge")
	s.cliLogged(doctor, `ok +streams +all 17`)

	_, leaf = leafOf()
	s.cli("restore", "saved", "--nats", leaf, "--nats-domain", "hub").prints(`Restored`)
	s.cli("gateway", "--nats", leaf, "--nats-domain", "typo", "--secret", rig.Secret, "--listen", s.cliFreeAddr()).fails(`--nats-domain`)
}
