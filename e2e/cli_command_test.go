package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// cliResult is a command that has ended.
type cliResult struct {
	t              *testing.T
	args           []string
	stdout, stderr string
	status         int
}

// cli runs rejoin to its end. Leading NAME=VALUE words are its environment.
func (s *site) cli(words ...string) cliResult {
	s.t.Helper()
	first := slices.IndexFunc(words, func(word string) bool { return !strings.Contains(word, "=") })
	ctx, cancel := context.WithTimeout(s.ctx, patience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, s.Binaries.Rejoin, words[first:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = s.Dir, &stdout, &stderr
	cmd.Env = slices.Concat(rig.Environ(), []string{"GORACE=atexit_sleep_ms=0"}, words[:first])
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		s.t.Fatalf("rejoin %q: %v\n%s", words, err, &stderr)
	}
	return cliResult{s.t, words, stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// prints checks for success, and that stdout matches each pattern.
func (r cliResult) prints(patterns ...string) cliResult {
	r.t.Helper()
	return r.want(0, r.stdout, patterns)
}

// fails checks for status 1, and that the output matches each pattern.
func (r cliResult) fails(patterns ...string) cliResult {
	r.t.Helper()
	return r.want(1, r.stdout+r.stderr, patterns)
}

func (r cliResult) want(status int, output string, patterns []string) cliResult {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("rejoin %q exited with %d, want %d:\n%s%s", r.args, r.status, status, r.stdout, r.stderr)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(output) {
			r.t.Errorf("rejoin %q: nothing matches %s in:\n%s", r.args, pattern, output)
		}
	}
	return r
}

func (r cliResult) never(texts ...string) cliResult {
	r.t.Helper()
	for _, text := range texts {
		if strings.Contains(r.stdout+r.stderr, text) {
			r.t.Errorf("rejoin %q printed %q:\n%s%s", r.args, text, r.stdout, r.stderr)
		}
	}
	return r
}

func (r cliResult) decode(out any) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.prints().stdout), out); err != nil {
		r.t.Fatalf("rejoin %q: %v in:\n%s", r.args, err, r.stdout)
	}
}

// cliLaunch starts rejoin with exactly these arguments, and does not wait.
func (s *site) cliLaunch(env []string, args ...string) *rig.Process {
	s.t.Helper()
	s.made++
	p := s.Command(fmt.Sprintf("%s-%d", args[0], s.made), s.Binaries.Rejoin, args...)
	p.Env = env
	s.check(p.Launch())
	return p
}

// cliLogged waits for pattern in the log, and returns its last group.
func (s *site) cliLogged(p *rig.Process, pattern string) (group string) {
	s.t.Helper()
	eventually(s.t, func() error {
		match := regexp.MustCompile(pattern).FindStringSubmatch(p.Log())
		if match == nil {
			return fmt.Errorf("%s has not logged %s", p.Name, pattern)
		}
		group = match[len(match)-1]
		return nil
	})
	return group
}

// cliFile writes a file in the test's directory and returns its path.
func (s *site) cliFile(name, content string) string {
	s.t.Helper()
	path := filepath.Join(s.Dir, name)
	s.check(os.MkdirAll(filepath.Dir(path), 0o700))
	s.check(os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (s *site) cliFreeAddr() string {
	s.t.Helper()
	addr, err := s.FreeAddr()
	s.check(err)
	return addr
}

func TestCLIHelpVersionAndCompletion(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	s.cli("version").prints(`^rejoin \S+ \(storage format 2, go`)
	s.cli("--help").prints(`serve`, `doctor`, `completion`)
	s.cli("REJOIN_SECRET="+rig.Secret, "serve", "--help").prints(`--heartbeat DURATION .*default: 15s`).never(rig.Secret)
	s.cli("producer", "--help").prints(`--max-runs`).never("--cors-origin")
	for _, shell := range []string{"bash", "zsh", "fish", "pwsh"} {
		s.cli("completion", shell).prints(`generate-shell-completion`)
	}
	s.cli("runs", "--generate-shell-completion").prints(`^tail`)
	s.cli("serve", "--max-r", "--generate-shell-completion").prints(`^--max-run-time`)

	s.cli("server").fails(`unknown command "server"`)
	s.cli("runs", "stop").fails(`unknown command "stop"`)
	s.cli("runs", "show").fails(`usage: rejoin runs show \[flags\] RUN`)
}
