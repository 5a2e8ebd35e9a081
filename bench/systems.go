package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// The systems, as -systems names them.
const (
	rejoin         = "rejoin"
	rejoinR3       = "rejoin-r3"
	rejoinR3Always = "rejoin-r3-always"
	nchan          = "nchan"
	nchanRedis     = "nchan-redis"
	resumable      = "resumable-stream"
	nginx          = "nginx"
)

var systems = []string{rejoin, rejoinR3, rejoinR3Always, nchan, nchanRedis, resumable, nginx}

// A trial is one system, freshly started with an empty store, for one measurement.
type trial struct {
	*bench
	name    string // for profiles
	system  string
	rig     *rig.Rig
	backend *backend
	pass    func()   // lets the scenario's other trials take a turn
	binary  string   // set if rejoin is the baseline
	flags   []string // for rejoin
	light   bool     // the load needs only a fraction of a core

	addr    string      // where requests go
	server  *rig.Server // the rejoin process at addr; nil for a peer
	nats    *rig.NATS   // nil when embedded
	metrics *rig.Client // server's metrics and profiles
	nginx   *rig.Process
}

// start launches the trial's system as a user would run it.
func (t *trial) start(ctx context.Context) error {
	switch t.system {
	case rejoin:
		return t.startRejoin(ctx, "serve")
	case rejoinR3, rejoinR3Always:
		args, err := t.startNATS(ctx, 3)
		if err != nil {
			return err
		}
		return t.startRejoin(ctx, "serve", args...)
	case nchan:
		return t.startNchan(ctx, "")
	case nchanRedis:
		redis, err := t.startRedis(ctx, "yes")
		if err != nil {
			return err
		}
		return t.startNchan(ctx, redis)
	case resumable:
		return t.startResumable(ctx)
	default:
		return t.startProxy(ctx)
	}
}

// startNATS returns the flags that point rejoin at the new servers.
func (t *trial) startNATS(ctx context.Context, nodes int) (args []string, err error) {
	sync := "1s" // as the embedded server
	if t.system == rejoinR3Always {
		sync = "always"
	}
	t.nats, err = t.rig.StartNATS(ctx, rig.NATSOptions{Nodes: nodes, JetStream: fmt.Sprintf("sync_interval: %q", sync)})
	if err != nil {
		return nil, err
	}
	return []string{"--nats", t.nats.URL(), "--replicas", strconv.Itoa(nodes)}, nil
}

func (t *trial) startRejoin(ctx context.Context, command string, args ...string) error {
	metrics, err := t.rig.FreeAddr()
	if err != nil {
		return err
	}
	args = slices.Concat(args, t.flags, []string{"--backend", "bench=" + t.backend.url, "--metrics-listen", metrics, "--pprof"})
	if t.server, err = t.rig.StartRejoin(ctx, "rejoin", command, args...); err != nil {
		return err
	}
	t.addr, t.metrics = hostOf(t.server), rig.NewClient("http://"+metrics)
	return nil
}

func hostOf(s *rig.Server) string { return strings.TrimPrefix(s.URL, "http://") }

func portOf(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }

// launch starts a peer's process and waits for it to listen on addr.
func launch(ctx context.Context, p *rig.Process, addr string) error {
	if err := p.Launch(); err != nil {
		return fmt.Errorf("%w (docs/performance.md lists what to install)", err)
	}
	err := rig.Until(ctx, patience, func() error {
		if !p.Running() {
			return os.ErrProcessDone
		}
		c, err := dial(ctx, addr)
		if err == nil {
			c.close()
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("%s: %w\n%s", p.Name, err, p.LogTail(20))
	}
	return nil
}

func (t *trial) startRedis(ctx context.Context, appendOnly string) (string, error) {
	addr, err := t.rig.FreeAddr()
	if err != nil {
		return "", err
	}
	p := t.rig.Command("redis", "redis-server", "--bind", "127.0.0.1", "--port", portOf(addr),
		"--save", "", "--appendonly", appendOnly, "--appendfsync", "everysec")
	return "redis://" + addr, launch(ctx, p, addr)
}

// startResumable leaves Redis without a log: the library stores no events there.
func (t *trial) startResumable(ctx context.Context) error {
	redis, err := t.startRedis(ctx, "no")
	if err != nil {
		return err
	}
	if t.addr, err = t.rig.FreeAddr(); err != nil {
		return err
	}
	script := filepath.Join(t.root, "bench", "peers", "resumable.mjs")
	p := t.rig.Command("node", "node", script, portOf(t.addr), redis, t.backend.url)
	p.Env = []string{"NODE_ENV=production"}
	return launch(ctx, p, t.addr)
}

// startNchan keeps whole runs, as rejoin does; nchan's default is the last ten events.
func (t *trial) startNchan(ctx context.Context, redis string) error {
	shared, store := "nchan_shared_memory_size 4096M;", ""
	if redis != "" {
		shared += " upstream store { nchan_redis_server " + redis + "; }"
		store = "nchan_redis_pass store;"
	}
	err := t.startNginx(ctx, "load_module "+t.nchanModule+";", shared, `
		nchan_message_buffer_length 100000;
		nchan_message_timeout 24h;
		location ~ ^/pub/(\d+)$ { nchan_publisher; nchan_channel_id $1; `+store+` }
		location ~ ^/sub/(\d+)$ { nchan_subscriber eventsource; nchan_channel_id $1; `+store+` }`)
	if err != nil {
		return err
	}
	// Each worker connects to Redis some time after it starts to listen.
	return rig.Until(ctx, patience, func() error {
		for range 8 * t.workers() {
			if _, err := callOnce(ctx, t.addr, "POST /pub/99999999", []byte("{}")); err != nil {
				return err
			}
		}
		return nil
	})
}

func (t *trial) startProxy(ctx context.Context) error {
	return t.startNginx(ctx, "", "upstream model { server "+strings.TrimPrefix(t.backend.url, "http://")+"; keepalive 256; }", `
		client_max_body_size 2m;
		client_body_buffer_size 2m;
		location /proxy/ { proxy_pass http://model/; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off; }`)
}

// workers gives nginx its better setting: a second worker raises nchan's
// throughput, but under light load only adds a hop between processes.
func (t *trial) workers() int {
	if t.light {
		return cmp.Or(t.nginxWorkers, 1)
	}
	return cmp.Or(t.nginxWorkers, runtime.NumCPU())
}

const nginxConfig = `%s
daemon off;
pid nginx.pid;
error_log stderr warn;
worker_processes %d;
events { worker_connections 16384; }
http {
	access_log off;
	keepalive_requests 1000000000;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
	uwsgi_temp_path temp; scgi_temp_path temp;
	%s
	server {
		listen %s backlog=4096 reuseport;
		%s
	}
}
`

func (t *trial) startNginx(ctx context.Context, modules, shared, locations string) (err error) {
	if t.addr, err = t.rig.FreeAddr(); err != nil {
		return err
	}
	path := filepath.Join(t.rig.Dir, "nginx.conf")
	config := fmt.Appendf(nil, nginxConfig, modules, t.workers(), shared, t.addr, locations)
	if err := os.WriteFile(path, config, 0o600); err != nil {
		return err
	}
	t.nginx = t.rig.Command("nginx", "nginx", "-p", t.rig.Dir, "-c", path)
	return launch(ctx, t.nginx, t.addr)
}

func (t *trial) close(ctx context.Context) error {
	var err error
	if t.nginx != nil && t.nginx.Running() { // killing the master would orphan its workers
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		err = t.nginx.Stop(ctx)
	}
	return errors.Join(err, t.rig.Close(), os.RemoveAll(t.rig.Dir))
}

// usage covers every server-side process: NATS and Redis too.
func (t *trial) usage() (usage, error) {
	var pids []int
	for _, p := range t.rig.Processes() {
		if p.Running() {
			pids = append(pids, p.PID())
		}
	}
	return measureUsage(pids)
}

// profile records rejoin's CPU for the next d, and then its heap, if -profile is
// set. The caller waits for both with the returned function.
func (t *trial) profile(ctx context.Context, d time.Duration) (wait func() error) {
	if t.profileDir == "" || t.server == nil {
		return func() error { return nil }
	}
	save := func(kind, query string) error {
		reply, err := t.metrics.Do(ctx, "GET", "/debug/pprof/"+query, nil)
		if err != nil {
			return err
		}
		path := filepath.Join(t.profileDir, t.name+"."+kind+".pprof")
		return errors.Join(reply.Decode(nil), os.WriteFile(path, reply.Body, 0o600))
	}
	cpu := make(chan error, 1)
	go func() { cpu <- save("cpu", fmt.Sprintf("profile?seconds=%d", max(d/time.Second, 1))) }()
	return func() error { return errors.Join(<-cpu, save("heap", "heap?gc=1")) }
}

func runPath(run int64) string { return "/v1/runs/r" + strconv.FormatInt(run, 10) }

func startBody(run int64) []byte { return fmt.Appendf(nil, `{"id":"r%d"}`, run) }

// openPush starts a run whose events the generator pushes.
func (t *trial) openPush(ctx context.Context, run int64, via transport) (*writer, error) {
	if t.server == nil {
		return openWriter(ctx, t.script, run, t.addr, fmt.Sprint("/pub/", run), via)
	}
	if _, err := callOnce(ctx, t.addr, "POST /v1/runs", startBody(run)); err != nil {
		return nil, err
	}
	return openWriter(ctx, t.script, run, t.addr, runPath(run)+"/events", via)
}

func (t *trial) endPush(ctx context.Context, run int64) error {
	_, err := callOnce(ctx, t.addr, "POST "+runPath(run)+"/end", []byte("{}"))
	return err
}

func (t *trial) readRequest(run int64) string {
	if t.server == nil {
		return fmt.Sprint("GET /sub/", run)
	}
	return "GET " + runPath(run) + "/events"
}

func (t *trial) proxyRequest(run int64) string {
	if t.server == nil {
		return fmt.Sprint("POST /proxy/", run)
	}
	return fmt.Sprint("POST /proxy/bench/", run)
}

func (t *trial) awaitStored(ctx context.Context, run int64, events int) error {
	return rig.Until(ctx, patience, func() error {
		var status rig.Run
		if err := t.server.Get(ctx, runPath(run), &status); err != nil || status.Events == events {
			return err
		}
		return fmt.Errorf("run %d has %d of %d events", run, status.Events, events)
	})
}

func (t *trial) stopRejoin(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return t.server.Stop(ctx)
}

func (t *trial) restart(ctx context.Context) error {
	if err := t.stopRejoin(ctx); err != nil {
		return err
	}
	return t.server.Start(ctx)
}
