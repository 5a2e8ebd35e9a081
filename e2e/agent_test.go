package e2e

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// afterRewinds applies the rewinds among words.
func afterRewinds(words []string) []string {
	var kept []int // positions in words, from 1
	for i, word := range words {
		if target, isRewind := strings.CutPrefix(word, "rewind:"); isRewind {
			to, _ := strconv.Atoi(target)
			kept = slices.DeleteFunc(kept, func(at int) bool { return at > to })
		} else {
			kept = append(kept, i+1)
		}
	}
	result := make([]string, len(kept))
	for i, at := range kept {
		result[i] = words[at-1]
	}
	return result
}

func TestExampleAgentGivesTheSameAnswerDespiteKill9(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	path, err := rig.BuildProgram(s.ctx, t.TempDir(), "examples/agent")
	s.check(err)
	g := s.serve()
	agent := s.Command("agent", path, "-nats", g.NATSURL, "-lease", shortLease)
	agent.Env = []string{"REJOIN_SECRET=" + rig.Secret}
	s.check(agent.Launch())

	s.post(g, "/v1/runs", rig.Object{"id": "unbroken", "task": "agent", "input": rig.Object{"turns": 5, "delay_ms": 1}})
	var unbroken transcript
	s.check(unbroken.follow(s.ctx, "unbroken", g))
	s.wantEnd(g, "unbroken", "completed")

	s.post(g, "/v1/runs", rig.Object{"id": "broken", "task": "agent", "input": rig.Object{"turns": 5, "delay_ms": 50}})
	reader := s.watch(g, "broken")
	firstTurn := 1 + slices.IndexFunc(unbroken, func(e rig.Event) bool { return e.Name == "tool" })
	reader.expect(unbroken.words()[:firstTurn+2]...)
	agent.Kill()
	s.check(agent.Launch())

	s.check(reader.seen.follow(s.ctx, "broken", g))
	words := reader.seen.words()
	if got := afterRewinds(words); !slices.Equal(got, unbroken.words()) {
		t.Errorf("got %q\nwant %q", got, unbroken.words())
	}
	if run := s.wantEnd(g, "broken", "completed"); run.Attempt != 2 || slices.Contains(words, "rewind:0") {
		t.Errorf("want a second attempt that kept the first turn; got attempt %d and %q", run.Attempt, words)
	}
}
