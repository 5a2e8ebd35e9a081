package chart

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. It is generous: nothing here measures speed.
const patience = 90 * time.Second

func eventually(t *testing.T, what string, try func() error) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for {
		err := try()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("%s: %v", what, err)
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// A network is the containers that can reach each other, by name.
type network map[string]*container

// A container is a process with a loopback address and a folder of its own.
type container struct {
	t       *testing.T
	name    string
	network network
	ip, dir string
	ports   map[int]string
	mounts  []string

	command, env []string // as the container would see them
	process      *exec.Cmd
	exited       chan struct{}
}

func (n network) add(t *testing.T, name string) *container {
	// Outgoing connections come from 127.0.0.1, so they cannot take a port of
	// these addresses while its owner restarts.
	ip := fmt.Sprintf("127.0.0.%d", len(n)+2)
	c := &container{t: t, name: name, network: n, ip: ip, dir: t.TempDir(), ports: map[int]string{}}
	n[name] = c
	t.Cleanup(func() {
		c.kill()
		if t.Failed() {
			log, _ := os.ReadFile(c.logPath())
			t.Logf("log of %s:\n%s", name, log[max(0, len(log)-4000):])
		}
	})
	return c
}

func (c *container) logPath() string { return filepath.Join(c.dir, "log") }

// address is where the container's port really is.
func (c *container) address(port int) string {
	if c.ports[port] == "" {
		l, err := net.Listen("tcp", c.ip+":0")
		must(c.t, err)
		c.ports[port] = l.Addr().String()
		must(c.t, l.Close())
	}
	return c.ports[port]
}

func (c *container) url(port int) string { return "http://" + c.address(port) }

// Up to four digits: the ports that tests' own servers get have five.
var hostPort = regexp.MustCompile(`([a-z0-9.-]+):(\d{2,4})\b`)

// localize moves the addresses and mount points in text to this machine. A
// host name that the network lacks fails the test.
func (c *container) localize(text string) string {
	text = hostPort.ReplaceAllStringFunc(text, func(match string) string {
		host, digits, _ := strings.Cut(match, ":")
		port, _ := strconv.Atoi(digits)
		owner := c.network[host]
		if host == "0.0.0.0" || host == "127.0.0.1" {
			owner = c
		}
		if owner == nil {
			c.t.Fatalf("%s names %s, which would not resolve", c.name, host)
		}
		return owner.address(port)
	})
	var moves []string
	for _, mount := range c.mounts {
		moves = append(moves, mount, c.dir+mount)
	}
	return strings.NewReplacer(moves...).Replace(text)
}

func (c *container) mount(dir string) {
	c.mounts = append(c.mounts, dir)
	must(c.t, os.MkdirAll(c.dir+dir, 0o755))
}

// write adds a file. Call it after every mount that the text names.
func (c *container) write(path, text string) { writeFile(c.t, c.dir+path, c.localize(text)) }

// exec prepares a command with the container's environment and nothing else.
func (c *container) exec(command []string) *exec.Cmd {
	cmd := exec.Command(program(c.t, filepath.Base(command[0])))
	cmd.Dir = c.dir
	cmd.Env = []string{}
	for _, arg := range command[1:] {
		cmd.Args = append(cmd.Args, c.localize(arg))
	}
	for _, variable := range c.env {
		cmd.Env = append(cmd.Env, c.localize(variable))
	}
	return cmd
}

func (c *container) start() {
	log, err := os.OpenFile(c.logPath(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	must(c.t, err)
	cmd := c.exec(c.command)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(c.t, cmd.Start())
	must(c.t, log.Close())
	exited := make(chan struct{})
	c.process, c.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // ProcessState keeps the outcome
		close(exited)
	}()
}

// await waits for url to answer 200.
func (c *container) await(url string) {
	c.t.Helper()
	eventually(c.t, c.name, func() error {
		select {
		case <-c.exited:
			c.t.Fatalf("%s stopped: %s", c.name, c.process.ProcessState)
		default:
		}
		_, err := get(c.t, url)
		return err
	})
}

// terminate sends SIGTERM and expects a clean exit within grace.
func (c *container) terminate(grace time.Duration) {
	c.t.Helper()
	_ = c.process.Process.Signal(syscall.SIGTERM) // a hook may have ended it already
	c.succeeds(grace)
}

func (c *container) succeeds(within time.Duration) {
	c.t.Helper()
	select {
	case <-c.exited:
		if !c.process.ProcessState.Success() {
			c.t.Fatalf("%s: %s", c.name, c.process.ProcessState)
		}
	case <-time.After(min(within, patience)):
		c.t.Fatalf("%s did not stop in time", c.name)
	}
}

func (c *container) kill() {
	if c.process != nil {
		_ = c.process.Process.Kill() // it may have exited already
		<-c.exited
	}
}

// entrypoint is the one that the Dockerfile gives our image.
func entrypoint(t *testing.T) []string {
	found := regexp.MustCompile(`(?m)^ENTRYPOINT \["([^"]+)"\]$`).FindStringSubmatch(readFile(t, root+"/Dockerfile"))
	if found == nil {
		t.Fatal("the Dockerfile has no ENTRYPOINT of one word")
	}
	return found[1:]
}
