package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// cliRuns returns a way to run `rejoin runs ...` against g.
func (s *site) cliRuns(g *rig.Server) func(args ...string) cliResult {
	return func(args ...string) cliResult {
		s.t.Helper()
		return s.cli(append([]string{"REJOIN_URL=" + g.URL, "REJOIN_API_KEY=" + g.Key, "runs"}, args...)...)
	}
}

// cliTranscript reads the output of `runs tail --json`, skipping its notes.
func (s *site) cliTranscript(output string) (seen transcript) {
	s.t.Helper()
	for line := range strings.Lines(output) {
		if strings.HasPrefix(line, "{") {
			var e struct{ ID, Event, Data string }
			s.check(json.Unmarshal([]byte(line), &e))
			seen = append(seen, rig.Event{ID: e.ID, Name: e.Event, Data: e.Data})
		}
	}
	return seen
}

func TestCLIManagesRuns(t *testing.T) {
	t.Parallel()
	const key = "key-of-acme-0123456789"
	s := newSite(t, 0, "--api-key", "acme:"+key, "--max-attempts", "1")
	g := s.serve()
	s.cliRuns(g)("list").fails(`needs a key: set --api-key`)
	g.Key = key
	runs := s.cliRuns(g)
	runs("list", "--json", "--api-key", "acme:"+key).prints(`^\[\]$`)
	runs("list", "--url", "http://"+s.cliFreeAddr()).fails(`cannot reach a gateway at .*--url`)

	const odd = "a/b ?%#北"
	s.post(g, "/v1/runs", rig.Object{"id": odd, "thread": "t", "metadata": rig.Object{"plan": "pro"}})
	backend := s.start(g, "broken")
	backend.send("A")
	backend.Save(`{"turn":1}`)
	backend.Write("data: {\"cut")
	backend.finish()
	s.wantEnd(g, "broken", "failed/truncated")

	runs("list").prints(`\AID +STATUS.*\nbroken +failed \(truncated\) +1 .* ai +- +-\na/b \?%#北 +running +0 .* t +-\n\z`)
	runs("list", "--status", "failed").prints(`broken`).never(odd)
	runs("list", "--thread", "t").prints(`北`).never("broken")
	runs("list", "--status", "lost").fails(`status`)
	runs("show", "broken").prints(`^Status +failed \(truncated\)$`, `^Error +\S`, ` checkpoint$`, ` end$`)
	runs("show", odd).prints(`^Metadata +\{"plan":"pro"\}$`)
	runs("show", "absent").fails(`run`)
	runs("tail", "broken").fails(`^\d+\S* +message +A$`, `the run ended as failed \(truncated\)`)

	var retried rig.Run
	runs("retry", "broken", "--id", "again", "--json").decode(&retried)
	if backend = s.nextCall(); retried.RetryOf != "broken" || backend.Run != "again" || string(backend.Checkpoint) != `{"turn":1}` {
		t.Errorf("the retry is %+v, and the backend got run %q from %s", retried, backend.Run, backend.Checkpoint)
	}
	runs("cancel", "again").prints(`^Cancelled run again`)
	s.wantHangUp(backend)
	runs("cancel", "broken").prints(`had already ended: failed`)
	runs("cancel", "typo").prints(`There is no run typo`)
	runs("delete", odd).prints(`^Deleted run`)
	runs("show", odd, "--json").fails()
}

func TestCLIListFollowsPages(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve()
	var want []string
	for i := range 210 {
		want = append(want, s.post(g, "/v1/runs", rig.Object{"id": fmt.Sprint("r", i)}).ID)
	}
	slices.Reverse(want)
	var listed []rig.Run
	s.cliRuns(g)("list", "--limit", "205", "--json").decode(&listed)
	if !slices.EqualFunc(listed, want[:205], func(run rig.Run, id string) bool { return run.ID == id }) {
		t.Errorf("got %d runs, want the newest 205 in order: %+v", len(listed), listed)
	}
}

func TestCLITailResumesByItself(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, "--heartbeat", "200ms")
	g := s.gateway()
	s.producer()
	link, err := s.Link(strings.TrimPrefix(g.URL, "http://"))
	s.check(err)
	backend := s.start(g, "r")
	tail := s.cliLaunch(nil, "runs", "tail", "r", "--json", "--url", "http://"+link.Addr)
	backend.send("1")
	s.cliLogged(tail, `"data":"1"`)

	link.Freeze() // No error tells of this: only the heartbeats stop.
	backend.send("2")
	s.cliLogged(tail, "resuming")
	link.Restore()
	s.cliLogged(tail, `"data":"2"`)

	g.Kill()
	backend.send("3", "4")
	backend.finish()
	s.check(g.Start(s.ctx))
	s.check(tail.Wait(s.ctx))
	seen := s.cliTranscript(tail.Log())
	s.check(seen.differsFrom(counted(4)...))

	runs := s.cliRuns(g)
	s.check(s.cliTranscript(runs("tail", "r", "--json", "--after", seen[2].ID).prints().stdout).differsFrom("4", "end:completed"))
	runs("tail", "r", "--after", seen.cursor()).prints(`\A\z`)
	runs("tail", "r", "--after", "soon").fails(`(?i)cursor|event.id`)
}

func TestCLIKeepsControlCharactersFromTheTerminal(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve()
	const text = "\x1b[2J\a\u009b31m\u202e\x7fend"
	controls := []string{"\x1b", "\a", "\u009b", "\u202e", "\x7f", "\r"}
	s.post(g, "/v1/runs", rig.Object{"id": "r", "metadata": rig.Object{"note": text}})
	s.check(g.Post(s.ctx, "/v1/runs/r/events", "data: "+text+"\ndata: second\n\n", nil, "Content-Type", "text/event-stream"))
	s.post(g, "/v1/runs/r/end", rig.Object{"status": "failed", "error": text + "\r"})

	runs := s.cliRuns(g)
	runs("show", "r").prints(`^Error +\\x1b\[2J`).never(controls...)
	runs("show", "r", "--json").prints().never(controls...)
	runs("tail", "r").fails(`message +\\x1b\[2J\\a\\u009b31m\\u202e\\x7fend\\nsecond$`).never(controls...)
	exact := runs("tail", "r", "--json").fails().never(controls...)
	if got := s.cliTranscript(exact.stdout)[0].Data; got != text+"\nsecond" {
		t.Errorf("--json changed the data to %q", got)
	}
}

func TestCLIPrintsTheAnswerAsItIsWritten(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve()
	runs, first := s.cliRuns(g), s.start(g, "r")
	tail := s.cliLaunch(nil, "runs", "tail", "r", "--text", "--url", g.URL)
	first.send(`{"text":"one\u001b[2J\n"}`)
	first.Save("1")
	first.send(`{"text":"void"}`)
	s.cliLogged(tail, "void")
	first.Write(`data: {"cut`)
	first.finish()
	second := s.nextCall()
	second.send(`{"text":"two"}`)
	s.cliLogged(tail, "two")
	second.send(`{"text":" three"}`)
	second.finish()
	s.check(tail.Wait(s.ctx))
	if want := "one\\x1b[2J\nvoid\nPart of that is void. The answer now reads:\none\\x1b[2J\ntwo three\n"; tail.Log() != want {
		t.Errorf("it printed %q", tail.Log())
	}
	runs("message", "r").prints(`\Aone\\x1b\[2J\ntwo three\n\z`)
	runs("message", "r", "--json").prints(`"status":"completed"`, `"text":"one\\u001b\[2J\\ntwo three"`)
	runs("show", "r").prints(`attempt by .* \(backend_lost\)$`)
	runs("message", "absent").fails(`no run`)
	runs("tail", "absent", "--text").fails(`no run`)
	runs("tail", "r", "--text", "--json").fails(`neither --json nor --after`)
}
