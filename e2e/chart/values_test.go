package chart

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
)

func variable(c corev1.Container, name string) string {
	if i := slices.IndexFunc(c.Env, func(e corev1.EnvVar) bool { return e.Name == name }); i >= 0 {
		return c.Env[i].Value
	}
	return ""
}

func TestOnlyProducersGetTheirOwnEnvironment(t *testing.T) {
	t.Parallel()
	r := render(t, "rejoin", "--set", "producer.env[0].name=PROVIDER_KEY,producer.env[0].value=k,producer.envFrom[0].secretRef.name=provider")
	for name, template := range r.templates() {
		c := template.Spec.Containers[0]
		if want := name == "rejoin-producer"; (variable(c, "PROVIDER_KEY") == "k") != want || (len(c.EnvFrom) == 1) != want {
			t.Errorf("%s has %v and %v", name, c.Env, c.EnvFrom)
		}
	}
}

func TestEitherRoleCanHaveNoPods(t *testing.T) {
	t.Parallel()
	for _, d := range all[*appsv1.Deployment](render(t, "rejoin", "--set", "gateway.replicas=0,producer.replicas=0")) {
		if d.Spec.Replicas == nil || *d.Spec.Replicas != 0 {
			t.Errorf("%s has %v replicas", d.Name, d.Spec.Replicas)
		}
	}
}

// With fewer nodes than minDomains, Kubernetes counts a missing node as empty, and so allows no second server on any.
func TestEachNATSServerNeedsANode(t *testing.T) {
	t.Parallel()
	for _, replicas := range []int32{1, 3, 5} {
		c := render(t, "rejoin", "--set", fmt.Sprint("nats.replicas=", replicas)).templates()["rejoin-nats"].Spec.TopologySpreadConstraints[0]
		if c.TopologyKey != corev1.LabelHostname || c.MaxSkew != 1 || c.WhenUnsatisfiable != corev1.DoNotSchedule || *c.MinDomains != replicas {
			t.Errorf("%d servers are spread by %v", replicas, c)
		}
	}
}

func TestNATSCollectsGarbageBeforeItsLimit(t *testing.T) {
	t.Parallel()
	for limit, want := range map[string]string{"4Gi": "3435973836", "1.5Gi": "1288490188", "500M": "400000000", "1000000000": "800000000", "null": ""} {
		nats := render(t, "rejoin", "--set", "nats.resources.limits.memory="+limit).templates()["rejoin-nats"]
		if got := variable(nats.Spec.Containers[0], "GOMEMLIMIT"); got != want {
			t.Errorf("a limit of %s gives GOMEMLIMIT=%s, want %s", limit, got, want)
		}
	}
}

func TestTheSystemUserNeedsNoKeyThatASecretOfYoursLacks(t *testing.T) {
	t.Parallel()
	for set, want := range map[string]bool{"existingSecret=": true, "nats.systemUser=false": false, "existingSecret=mine": false, "existingSecret=mine,nats.systemUser=true": true} {
		if out, err := helm(t, "template", chartDir, "--set", set, "--show-only", "templates/nats.yaml"); err != nil || strings.Contains(out, "nats-system-password") != want || strings.Contains(out, "user: system") != want {
			t.Errorf("--set %s: want a system user: %t; got %v\n%s", set, want, err, out)
		}
	}
}

func TestTheGuardsImageHasAShell(t *testing.T) {
	t.Parallel()
	for tag, want := range map[string]string{"2.15.3-alpine": "2.15.3-alpine", "2.15.3": "2.15.3-alpine", "2.15.3-scratch": "2.15.3-alpine", "ours-7": "ours-7"} {
		if got := render(t, "rejoin", "--set-string", "nats.image.tag="+tag).templates()["rejoin-nats"].Spec.InitContainers[0].Image; got != "nats:"+want {
			t.Errorf("the tag %s gives %s", tag, got)
		}
	}
}

// kind's own pods ask for about one core.
func TestTheSmallValuesFitFourCoresAndOneNode(t *testing.T) {
	t.Parallel()
	r := render(t, "rejoin", "--values", chartDir+"/values-small.yaml")
	pods, millicores := schedule(t, r), int64(0)
	for _, p := range slices.Concat(pods["nats"], pods["gateway"], pods["producer"], pods["test"]) {
		millicores += p.Spec.Containers[0].Resources.Requests.Cpu().MilliValue()
	}
	if millicores > 1000 || len(pods["nats"]) != 1 {
		t.Errorf("%d NATS servers, and %d millicores", len(pods["nats"]), millicores)
	}
	up(pods["nats"]...)
	up(pods["gateway"][0], pods["producer"][0])
	gateway := pods["gateway"][0].portURL("http")
	if answer, err := fetch(t, "POST", gateway+"/v1/runs", strings.NewReader(`{"backend": "demo", "body": {"tokens": 3, "delay_ms": 1}}`),
		"Authorization", "Bearer "+apiKey(t, r), "Accept", "text/event-stream"); err != nil || !strings.Contains(answer, `"completed"`) {
		t.Errorf("the demo run: %v\n%s", err, answer)
	}
}

// `helm upgrade --reuse-values` leaves out the defaults of values that are new.
func TestTheValuesOfTheLastReleaseAreEnough(t *testing.T) {
	t.Parallel()
	checkReferences(t, render(t, "rejoin", "--set", "serviceAccount=null,httpRoute=null,producer.env=null,producer.envFrom=null,nats.systemUser=null"))
}
