package e2e

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// cliReplayAll reads every listed run, which must all have ended.
func (s *site) cliReplayAll(g *rig.Server) map[string]transcript {
	s.t.Helper()
	var listed []rig.Run
	s.cliRuns(g)("list", "--json", "--limit", "1000").decode(&listed)
	all := map[string]transcript{}
	for _, run := range listed {
		var seen transcript
		s.check(seen.follow(s.ctx, run.ID, g))
		all[run.ID] = seen
	}
	return all
}

// cliFill stores runs of every shape, and returns what they replay as.
func (s *site) cliFill(g *rig.Server) map[string]transcript {
	s.t.Helper()
	for i := range 12 {
		start := proxied(fmt.Sprint("r", i), counting{To: 1 + 40*i, SaveEvery: 50})
		start["thread"] = fmt.Sprint("t", i)
		s.post(g, "/v1/runs", start)
	}
	s.post(g, "/v1/runs", rig.Object{"id": "large"})
	s.post(g, "/v1/runs/large/events?end=true", rig.Object{"text": strings.Repeat("北", 500_000)})
	s.post(g, "/v1/runs", rig.Object{"id": "cancelled"})
	s.post(g, "/v1/runs/cancelled/cancel", nil)
	s.wantEnd(g, "r5", "completed")
	s.cliRuns(g)("delete", "r5").prints() // A hole in the sequences.

	all := s.cliReplayAll(g)
	if len(all) != 13 {
		s.t.Fatalf("%d runs are stored, want 13", len(all))
	}
	return all
}

func (s *site) cliWantRestored(g *rig.Server, want map[string]transcript) {
	s.t.Helper()
	if got := s.cliReplayAll(g); !maps.EqualFunc(got, want, slices.Equal) {
		s.t.Fatalf("the %d restored runs differ from the %d that were backed up", len(got), len(want))
	}
	resumed := slices.Clone(want["r11"][:200])
	s.check(resumed.follow(s.ctx, "r11", g))
	s.check(resumed.differsFrom(counted(441)...))
	var latest rig.Run
	s.check(g.Get(s.ctx, "/v1/threads/t3/run", &latest))
	if latest.ID != "r3" {
		s.t.Errorf("thread t3 has run %q, want r3", latest.ID)
	}
	s.cliCountsToThree(g, "new")
}

func TestCLIBackupRestoresEveryRunWithTheSameIDs(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0, "--drain-spread", "0s")
	old := s.serve()
	want := s.cliFill(old)
	data := filepath.Join(old.Dir, ".rejoin")
	live := s.cli("backup", "live", "--data-dir", data).prints(`secret`)
	if !strings.Contains(live.stderr, "17/17") {
		t.Errorf("no progress was shown:\n%s", live.stderr)
	}
	s.cli("backup", "live", "--data-dir", data).fails(`live is not empty`)
	s.cli("restore", "live", "--data-dir", data).fails(`in use by another rejoin`)
	s.check(old.Stop(s.ctx))
	s.cli("restore", "live", "--data-dir", data).fails(`already holds`)
	s.cli("backup", "stopped", "--data-dir", data).prints()

	s.cli("restore", "stopped", "--data-dir", "copy").prints(`Restored`)
	s.cliWantRestored(s.serve("--data-dir", filepath.Join(s.Dir, "copy")), want)

	var err error
	s.nats, err = s.StartNATS(s.ctx, rig.NATSOptions{Nodes: 3})
	s.check(err)
	s.gateway().Kill() // Leaves streams that are provisioned but empty.
	s.cli("restore", "live", "--nats", s.nats.URL(), "--replicas", "3").prints(`Restored`)
	s.cliWantRestored(s.serve(), want)

	s.cliDoctorComesToSay(`^ok +replicas +every stream has a leader and 3 copies`)
	s.cli("backup", "replicated", "--nats", s.nats.URL()).prints()
	s.cli("restore", "replicated", "--data-dir", "single").prints()
	s.cli("doctor", "--data-dir", "single").prints(`^ok +replicas +one server`)
	s.nats.Nodes[2].Kill()
	s.cliDoctorComesToSay(`^failure +replicas .*nats-3`).fails(`-> bring that node back`)
}

func TestCLIRestoredRunCarriesOnFromItsCheckpoint(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0, "--lease", shortLease)
	old := s.serve()
	backend := s.start(old, "r")
	backend.send("A")
	backend.Save("1")
	backend.send("B")
	s.waitStored(old, "r", 2)
	s.cli("backup", "saved", "--nats", old.NATSURL).prints()
	old.Kill()

	s.cli("restore", "saved", "--data-dir", "copy").prints()
	g := s.serve("--data-dir", filepath.Join(s.Dir, "copy"))
	backend = s.nextCall()
	s.wantAttempt(backend, 2, "1")
	backend.send("C")
	backend.finish()
	s.wantEnd(g, "r", "completed")
	s.watchRaw(g, "r").expectLast("A", "C")
}

// The restore goes into the very server that the backup came from, which therefore has not restarted.
func TestCLIRestoreRefusesCursorsFromAfterTheBackup(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	old := s.gateway()
	s.post(old, "/v1/runs", rig.Object{"id": "r"})
	push := func(g *rig.Server, events ...string) (ids []string) {
		for _, event := range events {
			ids = append(ids, s.post(g, "/v1/runs/r/events", event).LastEventID)
		}
		return ids
	}
	kept := push(old, "1")
	s.cli("backup", "saved", "--nats", s.nats.URL()).prints()
	lost := push(old, "2", "3")
	old.Kill()
	js := s.cliJetStream(s.nats.URL())
	for name := range js.StreamNames(s.ctx).Name() {
		s.check(js.DeleteStream(s.ctx, name))
	}
	s.cli("restore", "saved", "--nats", s.nats.URL()).prints()

	g := s.gateway()
	push(g, "7", "8", "9")
	s.post(g, "/v1/runs/r/end", nil)
	for _, cursor := range lost {
		if reply, err := g.Do(s.ctx, http.MethodGet, "/v1/runs/r/events", nil, "Last-Event-ID", cursor); err != nil || reply.Code() != "bad_cursor" {
			s.t.Errorf("the cursor %s gave %v, %v", cursor, reply, err)
		}
	}
	resumed := transcript{{ID: kept[0], Data: "1"}}
	s.check(resumed.follow(s.ctx, "r", g))
	s.check(resumed.differsFrom("1", "7", "8", "9", counted(0)[0]))
}

func TestCLIInterruptedRestoreLeavesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	old := s.serve()
	s.post(old, "/v1/runs", rig.Object{"id": "r"})
	incompressible := make([]byte, 4<<20)
	_, _ = rand.Read(incompressible)
	s.post(old, "/v1/runs/r/events?end=true", incompressible)
	s.cli("backup", "saved", "--nats", old.NATSURL).prints()

	target := s.cliNATS(cliStoreConf)
	link, err := s.Link(target)
	s.check(err)
	restore := s.Command("restore", s.Binaries.Rejoin, "restore", filepath.Join(s.Dir, "saved"), "--nats", link.Addr)
	var chunks atomic.Int32
	link.DropMessages(func(_ string, reply []byte) bool {
		// Each chunk gets an empty reply, and only the run's stream has this many.
		if len(reply) == 0 {
			if n := chunks.Add(1); n == 40 {
				restore.Signal(syscall.SIGTERM)
			} else if n > 40 {
				rig.Sleep(s.ctx, 100*time.Millisecond)
			}
		}
		return false
	})
	s.check(restore.Launch())
	s.cliLogged(restore, `restoring REJOIN_RUNS_\d: interrupted; nothing was kept`)
	s.cli("restore", "saved", "--nats", target).prints(`Restored`)
}

func TestCLIBackupUnderLoadRestoresNoRunThatCannotEnd(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	old := s.serve()
	ctx, stop := context.WithCancel(s.ctx)
	var starter sync.WaitGroup
	starter.Go(func() {
		for i := 0; old.Post(ctx, "/v1/runs", rig.Object{"id": fmt.Sprint("r", i)}, nil) == nil && rig.Sleep(ctx, 5*time.Millisecond); i++ {
		}
	})
	s.waitRun(old, "r5", func(rig.Run) bool { return true })
	backup := s.cli("backup", "saved", "--nats", old.NATSURL)
	stop()
	starter.Wait()
	old.Kill()
	backup.prints()

	s.cli("restore", "saved", "--data-dir", "copy").prints()
	g := s.serve("--data-dir", filepath.Join(s.Dir, "copy"))
	var listed []rig.Run
	s.cliRuns(g)("list", "--json", "--limit", "100000").decode(&listed)
	js := s.cliJetStream(g.NATSURL)
	var logs uint64
	for shard := range 4 {
		logs += s.cliStream(js, fmt.Sprint("REJOIN_RUNS_", shard)).State.NumSubjects
	}
	eventually(t, func() error {
		if jobs := s.cliStream(js, "REJOIN_JOBS").State.Msgs; len(listed) < 6 || logs != uint64(len(listed)) || jobs < logs {
			return fmt.Errorf("%d runs are stored, %d are listed and %d have a job", logs, len(listed), jobs)
		}
		return nil
	})
}

func (s *site) cliJetStream(url string) jetstream.JetStream {
	s.t.Helper()
	conn, err := nats.Connect(url)
	s.check(err)
	s.t.Cleanup(conn.Close)
	js, err := jetstream.New(conn)
	s.check(err)
	return js
}

func (s *site) cliStream(js jetstream.JetStream, name string) *jetstream.StreamInfo {
	s.t.Helper()
	stream, err := js.Stream(s.ctx, name)
	s.check(err)
	return stream.CachedInfo()
}

func TestCLIRestoreRefusesWhatItCannotFinish(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	s.cli("backup", "saved", "--nats", s.nats.URL()).fails(`no rejoin streams`)
	s.cliCountsToThree(s.serve(), "r")
	s.cli("backup", "saved", "--nats", s.nats.URL()).prints()

	manifest, err := os.ReadFile(filepath.Join(s.Dir, "saved", "manifest.json"))
	s.check(err)
	threeDaysAgo := time.Now().Add(-72 * time.Hour).Format(`"created": "` + time.RFC3339 + `"`)
	s.cliFile("saved/manifest.json", regexp.MustCompile(`"created": ".*"`).ReplaceAllString(string(manifest), threeDaysAgo))
	s.cli("restore", "saved", "--data-dir", "copy").fails(`72h0m0s old.*--retention`)
	s.cli("restore", "saved", "--data-dir", "copy", "--retention", "7d").prints()
	s.cliFile("saved/manifest.json", string(manifest))

	small := s.cliNATS("jetstream {store_dir: store, max_file_store: 5GB}")
	s.cli("restore", "saved", "--nats", small).fails(`insufficient`, `nothing was kept`)
	s.cli("restore", "saved", "--nats", small, "--replicas", "3").fails(`needs a NATS cluster`)
	s.check(os.Truncate(filepath.Join(s.Dir, "saved", "REJOIN_BLOBS", "stream.arc.s2"), 5))
	s.cli("restore", "saved", "--nats", small).fails(`REJOIN_BLOBS is damaged`)
	s.check(os.Remove(filepath.Join(s.Dir, "saved", "manifest.json")))
	s.cli("restore", "saved", "--nats", small).fails(`did not finish`)
	s.cli("doctor", "--nats", small).fails(`no rejoin streams`)
}

func (s *site) cliDoctorComesToSay(pattern string) (last cliResult) {
	s.t.Helper()
	eventually(s.t, func() error {
		if last = s.cli("doctor", "--nats", s.nats.URL()); !regexp.MustCompile("(?m)" + pattern).MatchString(last.stdout) {
			return fmt.Errorf("nothing matches %s in:\n%s", pattern, last.stdout)
		}
		return nil
	})
	return last
}

func TestCLIDoctorSaysWhatIsWrongAndWhatToDo(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	s.cli("doctor").fails(`no rejoin data in .rejoin.*--nats`)
	s.cli("doctor", "--nats", s.cliFreeAddr()).fails(`^failure +nats +cannot connect`, `-> check --nats`)
	s.cli("doctor", "--nats", s.cliNATS("max_payload: 64KB")).fails(`max_payload .* is 65536 bytes`, `-> raise it`)
	s.cli("doctor", "--nats", s.cliNATS("")).fails(`^failure +jetstream`, `-js`)

	backends := []string{"--backend", "ai=" + s.backendURL, "--backend", "ai.v2=" + s.backendURL}
	g := s.gateway(backends...)
	s.post(g, "/v1/runs", proxied("waits", counting{To: 3}))
	s.cliDoctorComesToSay(`^failure +producers .* ai\b`).fails(`-> start a producer`)
	p := s.producer(backends...)
	s.wantEnd(g, "waits", "completed")
	s.post(g, "/v1/runs", rig.Object{"backend": "ai.v2"}) // Its name is escaped in NATS.
	s.nextCall()
	s.cliDoctorComesToSay(`^ok +producers`).prints(`^ok +storage`).never("warning")
	var findings []struct{ Level, Check string }
	s.cli("doctor", "--json", "--nats", s.nats.URL()).decode(&findings)
	if len(findings) < 6 || findings[0].Check != "nats" || findings[0].Level != "ok" {
		t.Errorf("--json gave %+v", findings)
	}

	g.Kill()
	p.Kill() // either would make the stream again
	js := s.cliJetStream(s.nats.URL())
	s.check(js.DeleteStream(s.ctx, "REJOIN_THREADS"))
	index := s.cliStream(js, "REJOIN_INDEX")
	index.Config.MaxBytes, index.Config.Metadata["rejoin.format"] = int64(index.State.Bytes)+1, "99"
	_, err := js.UpdateStream(s.ctx, index.Config)
	s.check(err)
	s.cli("doctor", "--nats", s.nats.URL()).fails(`missing: REJOIN_THREADS`, `stored format "99"`, `REJOIN_INDEX holds .* 99%`, `--max-store`)
}
