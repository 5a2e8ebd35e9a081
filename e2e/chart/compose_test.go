package chart

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/compose-spec/compose-go/v2/loader"
	"github.com/compose-spec/compose-go/v2/types"
)

// loadCompose validates and interpolates with the library that Compose itself uses.
func loadCompose(t *testing.T, env types.Mapping) (*types.Project, error) {
	return loader.LoadWithContext(t.Context(), types.ConfigDetails{
		WorkingDir: root, ConfigFiles: types.ToConfigFiles([]string{root + "/compose.yaml"}), Environment: env,
	})
}

func TestComposeHasNoDefaultSecrets(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"REJOIN_SECRET", "REJOIN_API_KEY", "NATS_PASSWORD"} {
		env := types.Mapping{"REJOIN_SECRET": "x", "REJOIN_API_KEY": "x", "NATS_PASSWORD": "x"}
		delete(env, name)
		if _, err := loadCompose(t, env); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("without %s: %v", name, err)
		}
	}
}

// nginxMain stands for the image's own nginx.conf, which includes conf.d.
const nginxMain = `daemon off; master_process off; pid nginx.pid; events {}
http {
  access_log off;
  client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
  include /etc/nginx/conf.d/*.conf;
}`

func composeContainers(t *testing.T, project *types.Project) network {
	net := network{}
	for name := range project.Services {
		net.add(t, name)
	}
	for name, service := range project.Services {
		c := net[name]
		for _, volume := range service.Volumes {
			c.mount(volume.Target)
		}
		for _, config := range service.Configs {
			c.mount(path.Dir(config.Target))
			c.write(config.Target, project.Configs[config.Source].Content)
		}
		for key, value := range service.Environment {
			c.env = append(c.env, key+"="+*value)
		}
		switch image, _, _ := strings.Cut(service.Image, ":"); image {
		case "nginx":
			c.write("/nginx.conf", nginxMain)
			c.command = []string{"nginx", "-p", ".", "-e", "stderr", "-c", "nginx.conf"}
		case "nats":
			c.command = slices.Concat([]string{"nats-server"}, service.Command)
		default:
			c.command = slices.Concat(entrypoint(t), service.Command)
		}
	}
	return net
}

func TestComposeResumesARunThroughItsBalancer(t *testing.T) {
	t.Parallel()
	key := rand.Text()
	project, err := loadCompose(t, types.Mapping{"REJOIN_SECRET": rand.Text() + rand.Text(), "REJOIN_API_KEY": key, "NATS_PASSWORD": "1234567"})
	must(t, err)
	net := composeContainers(t, project)
	check := project.Services["nats"].HealthCheck.Test
	net["nats"].start()
	net["nats"].await(net["nats"].localize(check[len(check)-1]))
	for _, name := range []string{"gateway-a", "gateway-b", "producer"} {
		net[name].start()
		net[name].await(net[name].url(8788) + "/readyz")
	}
	balancer := net["balancer"].url(int(project.Services["balancer"].Ports[0].Target))
	net["balancer"].start()
	net["balancer"].await(balancer + "/readyz")
	requireKey(t, balancer)

	// Each event crosses the balancer both ways while the upload is still open.
	run := startRun(t, balancer, key, `{}`)
	push := func(events int, query string) {
		body, upload := io.Pipe()
		defer func() { _ = upload.Close() }()
		done := make(chan error, 1)
		go func() {
			_, err := fetch(t, http.MethodPost, balancer+"/v1/runs/"+run.id+"/events"+query, body,
				"Authorization", "Bearer "+key, "Content-Type", "application/x-ndjson")
			done <- err
		}()
		for range events {
			_, err := fmt.Fprintln(upload, run.seen+1)
			must(t, err)
			run.reach(balancer, run.seen+1)
		}
		must(t, upload.Close())
		must(t, <-done)
	}
	push(4, "")
	net["gateway-a"].kill()
	push(4, "?end=true")
	run.finish(balancer, "completed", 8)

	demo, err := fetch(t, http.MethodPost, balancer+"/v1/runs", strings.NewReader(`{"backend": "demo", "body": {"tokens": 3, "delay_ms": 1}}`),
		"Authorization", "Bearer "+key, "Accept", "text/event-stream")
	if err != nil || !strings.Contains(demo, `"status":"completed"`) {
		t.Fatalf("the demo run: %v\n%s", err, demo)
	}
	for _, name := range []string{"producer", "gateway-b"} {
		net[name].terminate(time.Duration(*project.Services[name].StopGracePeriod))
	}

	_, err = get(t, balancer+"/v1/runs/r/events?token=rjt_secret")
	eventually(t, "the failure's line in the log", func() error {
		if log := readFile(t, net["balancer"].logPath()); !strings.Contains(log, "GET 502") {
			return fmt.Errorf("after %w: %s", err, log)
		}
		return nil
	})
	if log := readFile(t, net["balancer"].logPath()); strings.Contains(log, "rjt_") {
		t.Errorf("a read token is in nginx's log:\n%s", log)
	}
}
