package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
)

// Process is a program that can be started again after it has ended, with the
// same arguments, directory and log.
type Process struct {
	Name string
	Dir  string
	// Path, Args and Env are read at each start. Env adds to Environ.
	Path      string
	Args, Env []string

	rig   *Rig
	ready func(context.Context) error

	mu   sync.Mutex
	life *life
}

// life is one execution of a Process.
type life struct {
	process *os.Process
	done    chan struct{}
	err     error // set before done is closed
}

// Command prepares any program without starting it. Names must be unique.
func (r *Rig) Command(name, path string, args ...string) *Process {
	p := &Process{Name: name, Dir: filepath.Join(r.Dir, name), Args: args, rig: r, Path: path}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.processes = append(r.processes, p)
	return p
}

// Environ is this process's environment less the variables that rejoin or a
// NATS client would take as settings.
func Environ() []string {
	return slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "REJOIN_") || strings.HasPrefix(entry, "NATS_") || strings.HasPrefix(entry, "PORT=")
	})
}

// Start launches the process and waits until it is ready.
func (p *Process) Start(ctx context.Context) error {
	if err := p.Launch(); err != nil {
		return err
	}
	return p.WaitReady(ctx)
}

// Launch starts the process and returns at once.
func (p *Process) Launch() error {
	// Held to the end, so that Close either sees this process or prevents it.
	p.rig.mu.Lock()
	defer p.rig.mu.Unlock()
	if p.rig.closed {
		return fmt.Errorf("start %s: the rig is closed", p.Name)
	}
	if p.Running() {
		return fmt.Errorf("start %s: it is already running", p.Name)
	}
	if err := os.MkdirAll(p.Dir, 0o700); err != nil {
		return err
	}
	log, err := os.OpenFile(p.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()

	cmd := exec.CommandContext(context.Background(), p.Path, p.Args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = p.Dir, log, log
	// The race detector otherwise sleeps for a second at exit.
	cmd.Env = slices.Concat(Environ(), []string{"GORACE=atexit_sleep_ms=0"}, p.Env)
	cmd.SysProcAttr = dieWithParent()

	l := &life{done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The kernel kills the child when the thread that forked it ends, so
		// that thread is kept for as long as the child lives.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			l.err = cmd.Wait()
			close(l.done)
		}
	}()
	if err := <-started; err != nil {
		return fmt.Errorf("start %s: %w", p.Name, err)
	}
	l.process = cmd.Process
	p.mu.Lock()
	defer p.mu.Unlock()
	p.life = l
	return nil
}

// WaitReady waits until the process answers its readiness check, if it has one.
func (p *Process) WaitReady(ctx context.Context) error {
	err := Until(ctx, startTimeout, func() error {
		switch {
		case p.ready == nil:
			return nil
		case !p.Running():
			return os.ErrProcessDone
		default:
			return p.ready(ctx)
		}
	})
	if err != nil {
		return fmt.Errorf("%s is not ready: %w\n%s", p.Name, err, p.LogTail(20))
	}
	return nil
}

func (p *Process) current() *life {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.life
}

// Running reports whether the process has started and not ended.
func (p *Process) Running() bool {
	l := p.current()
	if l == nil {
		return false
	}
	select {
	case <-l.done:
		return false
	default:
		return true
	}
}

// PID is the id of the latest execution, or 0 before the first.
func (p *Process) PID() int {
	if l := p.current(); l != nil {
		return l.process.Pid
	}
	return 0
}

// Signal sends sig, unless the process has ended.
func (p *Process) Signal(sig syscall.Signal) {
	if l := p.current(); l != nil {
		_ = l.process.Signal(sig) // fails only when it has ended
	}
}

// Pause freezes the process; its sockets stay open.
func (p *Process) Pause() { p.Signal(syscall.SIGSTOP) }

// Resume undoes Pause.
func (p *Process) Resume() { p.Signal(syscall.SIGCONT) }

// Kill is kill -9. It returns once the process is gone.
func (p *Process) Kill() {
	if l := p.current(); l != nil {
		_ = l.process.Kill() // fails only when it has ended
		<-l.done
	}
}

// Stop sends SIGTERM and waits for the process to end.
func (p *Process) Stop(ctx context.Context) error {
	p.Signal(syscall.SIGTERM)
	return p.Wait(ctx)
}

// Wait returns when the process ends, with an error unless its status was 0.
func (p *Process) Wait(ctx context.Context) error {
	l := p.current()
	if l == nil {
		return errors.New(p.Name + " was never started")
	}
	select {
	case <-l.done:
		if l.err != nil {
			return fmt.Errorf("%s: %w", p.Name, l.err)
		}
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%s is still running: %w", p.Name, ctx.Err())
	}
}

func (p *Process) logPath() string { return p.Dir + ".log" }

// Log is all that the process has written to stdout and stderr, across restarts.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.logPath()) // there is no file before the first start
	return string(text)
}

// LogTail is the last n lines of Log.
func (p *Process) LogTail(n int) string {
	lines := strings.Split(strings.TrimSuffix(p.Log(), "\n"), "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}

var crashLine = regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: )|http2?: panic serving`)

func (p *Process) crashReport() error {
	const excerpt = 6 << 10
	log := p.Log()
	at := crashLine.FindStringIndex(log)
	if at == nil {
		return nil
	}
	return fmt.Errorf("%s logged a race or a crash:\n%s", p.Name, log[at[0]:min(len(log), at[0]+excerpt)])
}
