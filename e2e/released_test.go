//go:build released

package e2e

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// These tests need the last release's binary, and so git: `make test-released` builds it and runs them.

func (s *site) released(command string, args ...string) *rig.Server {
	s.t.Helper()
	server := s.prepare(command, args...)
	var err error
	server.Path, err = filepath.Abs("../bin/rejoin-released")
	s.check(errors.Join(err, server.Start(s.ctx)))
	return server
}

func TestReleasedStoreAndBackupOpenWhole(t *testing.T) {
	for _, nodes := range []int{0, 3} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, nodes, "--lease", shortLease)
			old := s.released("serve", "--retention", "30d")
			want, url := s.cliFill(old), old.NATSURL
			if nodes > 0 {
				url = s.nats.URL()
			}
			s.post(old, "/v1/runs", proxied("live", rig.Object{"prompt": strings.Repeat("long ", 1000)}))
			backend := s.nextCall()
			backend.send("A")
			backend.Save("1")
			backend.send("B")
			s.waitStored(old, "live", 2)
			s.post(old, "/v1/runs", rig.Object{"id": "pushed"})
			cursor := s.post(old, "/v1/runs/pushed/events", "1").LastEventID
			backup := s.Command("backup", old.Path, "backup", filepath.Join(s.Dir, "saved"), "--nats", url)
			s.check(errors.Join(backup.Launch(), backup.Wait(s.ctx)))
			old.Kill()

			opensWhole := func(g *rig.Server, url string) {
				backend := s.nextCall()
				s.wantAttempt(backend, 2, "1")
				backend.send("C")
				backend.finish()
				s.wantEnd(g, "live", "completed")
				s.watchRaw(g, "live").expectLast("A", "C")
				s.check(g.Post(s.ctx, "/v1/runs/pushed/events?end=true", "2", nil, "Rejoin-Event-Index", "1"))
				resumed := transcript{{ID: cursor, Data: "1"}}
				s.check(errors.Join(resumed.follow(s.ctx, "pushed", g), resumed.differsFrom(counted(2)...)))
				s.cliRuns(g)("delete", "live").prints()
				s.cliRuns(g)("delete", "pushed").prints()
				s.cliWantRestored(g, want)
				s.cli("doctor", "--nats", url).prints(`storage format 2`)
				if kept := s.cliStream(s.cliJetStream(url), "REJOIN_RUNS_0").Config.MaxAge; kept != 722*time.Hour {
					t.Errorf("runs are now kept for %s", kept)
				}
				g.Kill()
			}
			old.Path, old.Args = s.Binaries.Rejoin, slices.DeleteFunc(old.Args, func(arg string) bool { return arg == "--retention" || arg == "30d" })
			s.check(old.Start(s.ctx))
			opensWhole(old, url)

			s.cli("restore", "saved", "--data-dir", "copy").prints()
			s.nats, s.args = nil, []string{"--lease", shortLease}
			restored := s.serve("--data-dir", filepath.Join(s.Dir, "copy"))
			opensWhole(restored, restored.NATSURL)
		})
	}
}
