package chart

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	corev1 "k8s.io/api/core/v1"
)

func TestAlertsFireWhenTheyShould(t *testing.T) {
	t.Parallel()
	if out, err := exec.Command(program(t, "promtool"), "test", "rules", "testdata/alerts.yaml").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	cases, manual := readFile(t, "testdata/alerts.yaml"), readFile(t, root+"/docs/monitoring.md")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readFile(t, chartDir+"/files/alerts.yaml"), -1) {
		if !strings.Contains(cases, alert[1]) || !strings.Contains(manual, alert[1]) {
			t.Errorf("%s needs a case in testdata/alerts.yaml and a row in docs/monitoring.md", alert[1])
		}
	}
}

// A real Prometheus scrapes the rendered pods. Every selector of the alerts and
// the dashboard must find a series, and every panel must draw one.
func TestAlertsAndDashboardFindTheirMetrics(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	r := renderFor(t, b, "--set", "nats.replicas=1,gateway.replicas=1,producer.replicas=1")
	pods := schedule(t, r)
	up(pods["nats"]...)
	serving := slices.Concat(pods["gateway"], pods["producer"])
	up(serving...)
	prometheus, job := startPrometheus(t, r, serving)

	// Series with labels appear only once they have something to count.
	gateway := pods["gateway"][0].portURL("http")
	requireKey(t, gateway)
	startRun(t, gateway, apiKey(t, r), countingRun).finish(gateway, "completed", b.stop())
	startRun(t, gateway, apiKey(t, r), `{"backend": "counter", "path": "/broken"}`).finish(gateway, "failed", 0)
	startRun(t, gateway, apiKey(t, r), `{"backend": "counter", "path": "/completions"}`)

	var expressions []string
	for _, group := range named[*monitoringv1.PrometheusRule](t, r, "rejoin").Spec.Groups {
		for _, rule := range group.Rules {
			expressions = append(expressions, rule.Expr.StrVal)
		}
	}
	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	must(t, json.Unmarshal([]byte(named[*corev1.ConfigMap](t, r, "rejoin-dashboard").Data["rejoin.json"]), &dashboard))
	variables := strings.NewReplacer("$job", job, "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			expression := variables.Replace(target.Expr)
			expressions = append(expressions, expression)
			series := query(t, prometheus, expression)
			for _, label := range regexp.MustCompile(`{{(\w+)}}`).FindAllStringSubmatch(target.LegendFormat, -1) {
				if series[label[1]] == "" {
					t.Errorf("%s has no label %s for its legend", expression, label[1])
				}
			}
		}
	}
	text := strings.Join(expressions, "\n")
	selectors := regexp.MustCompile(`\w+\{[^}]*\}`).FindAllString(text, -1)
	if len(selectors) == 0 || regexp.MustCompile(`rejoin_\w+([^\w{]|$)`).MatchString(text) {
		t.Fatalf("every metric must be selected by job:\n%s", text)
	}
	for _, selector := range selectors {
		query(t, prometheus, selector)
	}
	// The heaviest tenants are those that hold something now.
	b.last.Store(0)
	held := startRun(t, gateway, apiKey(t, r), countingRun)
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, gateway+"/v1/runs/"+held.id+"/events", nil)
	request.Header.Set("Authorization", "Bearer "+apiKey(t, r))
	reader, err := http.DefaultClient.Do(request)
	must(t, err)
	defer func() { _ = reader.Body.Close() }()
	query(t, prometheus, `rejoin_tenant_runs{tenant="default"}`)
	checkDocumented(t, serving)
}

// startPrometheus scrapes the pods that the ServiceMonitor leads to.
func startPrometheus(t *testing.T, r release, candidates []*pod) (address, job string) {
	monitor := named[*monitoringv1.ServiceMonitor](t, r, "rejoin").Spec
	var targets []string
	for _, service := range all[*corev1.Service](r) {
		for _, port := range service.Spec.Ports {
			for _, p := range candidates {
				if matches(monitor.Selector.MatchLabels, service.Labels) && port.Name == monitor.Endpoints[0].Port && matches(service.Spec.Selector, p.Labels) {
					targets = append(targets, p.address(containerPort(t, p.Spec, port.TargetPort.StrVal)))
				}
			}
		}
	}
	if len(targets) != len(candidates) {
		t.Fatalf("the ServiceMonitor finds %d targets in %d pods", len(targets), len(candidates))
	}
	job = *monitor.Endpoints[0].RelabelConfigs[0].Replacement
	server := candidates[0].network.add(t, "prometheus")
	server.write("/prometheus.yml", fmt.Sprintf("scrape_configs: [{job_name: %q, scrape_interval: 1s, static_configs: [{targets: [%s]}]}]",
		job, `"`+strings.Join(targets, `", "`)+`"`))
	server.command = []string{"prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--web.listen-address=0.0.0.0:9090"}
	server.start()
	server.await(server.url(9090) + "/-/ready")
	return server.url(9090), job
}

// query waits for expression to have a result, and gives its first series' labels.
func query(t *testing.T, prometheus, expression string) map[string]string {
	t.Helper()
	var reply struct {
		Data struct {
			Result []struct{ Metric map[string]string }
		}
	}
	eventually(t, expression, func() error {
		body, err := get(t, prometheus+"/api/v1/query?query="+url.QueryEscape(expression))
		must(t, err)
		must(t, json.Unmarshal([]byte(body), &reply))
		if len(reply.Data.Result) == 0 {
			return errors.New("no series")
		}
		return nil
	})
	return reply.Data.Result[0].Metric
}

func checkDocumented(t *testing.T, serving []*pod) {
	names := func(pattern, text string) []string {
		set := map[string]bool{}
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			set[match[1]] = true
		}
		return slices.Sorted(maps.Keys(set))
	}
	var scraped string
	for _, p := range serving {
		body, err := get(t, p.portURL("metrics")+"/metrics")
		must(t, err)
		scraped += body
	}
	served := names(`# TYPE (rejoin_\w+)`, scraped)
	documented := names("(?m)^\\| `(rejoin_\\w+)", readFile(t, root+"/docs/monitoring.md"))
	if !slices.Equal(served, documented) {
		t.Errorf("served:     %v\ndocumented: %v", served, documented)
	}
}
