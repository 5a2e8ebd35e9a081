package chart

import (
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation/field"
	gatewayv1 "sigs.k8s.io/gateway-api/apis/v1"
)

func TestValueSetsGiveSoundManifests(t *testing.T) {
	t.Parallel()
	for _, set := range []struct {
		values, release string
		objects         int
	}{
		{"default", "rejoin", 15},
		{"default", "9." + strings.Repeat("long", 12), 15},
		{"small", "true", 16},
		{"everything", "prod", 26},
		{"../../../../helm/values-small", "rejoin", 12},
		{"external", "prod", 13},
	} {
		t.Run(set.values+"/"+set.release, func(t *testing.T) {
			values := filepath.Join("testdata/values", set.values+".yaml")
			_, err := helm(t, "lint", "--strict", chartDir, "--values", values)
			must(t, err)
			r := render(t, set.release, "--values", values)
			if len(r) != set.objects {
				t.Errorf("%d objects, want %d", len(r), set.objects)
			}
			checkNames(t, r)
			checkReferences(t, r)
			checkRestricted(t, r)
			checkGracePeriods(t, r)
		})
	}
}

func checkNames(t *testing.T, r release) {
	seen := map[string]bool{}
	for _, o := range all[metav1.Object](r) {
		if errs := validation.ValidateObjectMetaAccessor(o, true, validation.NameIsDNS1035Label, field.NewPath("metadata")); len(errs) > 0 {
			t.Errorf("%T: %v", o, errs)
		}
		key := reflect.TypeOf(o).String() + " " + o.GetName()
		if seen[key] {
			t.Errorf("two of %s", key)
		}
		seen[key] = true
	}
	for _, s := range all[*appsv1.StatefulSet](r) {
		if len(s.Name) > 52 {
			t.Errorf("%s leaves no room for its pods' revision label", s.Name)
		}
	}
}

func checkReferences(t *testing.T, r release) {
	templates := r.templates()
	selected := func(by metav1.Object, selector map[string]string) corev1.PodSpec {
		var found []corev1.PodSpec
		for _, template := range templates {
			if matches(selector, template.Labels) {
				found = append(found, template.Spec)
			}
		}
		if len(found) != 1 {
			t.Fatalf("%T %s selects %d kinds of pod", by, by.GetName(), len(found))
		}
		return found[0]
	}
	for _, d := range all[*appsv1.Deployment](r) {
		selected(d, d.Spec.Selector.MatchLabels)
	}
	for _, s := range all[*appsv1.StatefulSet](r) {
		selected(s, s.Spec.Selector.MatchLabels)
		named[*corev1.Service](t, r, s.Spec.ServiceName)
	}
	for _, b := range all[*policyv1.PodDisruptionBudget](r) {
		selected(b, b.Spec.Selector.MatchLabels)
	}
	for _, s := range all[*corev1.Service](r) {
		for _, port := range s.Spec.Ports {
			containerPort(t, selected(s, s.Spec.Selector), port.TargetPort.StrVal)
			if port.Name != "http" && s.Spec.ClusterIP != corev1.ClusterIPNone {
				t.Errorf("port %s of %s could be made public", port.Name, s.Name)
			}
		}
	}
	for _, p := range all[*networkingv1.NetworkPolicy](r) {
		ports := selected(p, p.Spec.PodSelector.MatchLabels).Containers[0].Ports
		for _, rule := range p.Spec.Ingress {
			i := slices.IndexFunc(ports, func(c corev1.ContainerPort) bool { return c.ContainerPort == rule.Ports[0].Port.IntVal })
			if i < 0 || (len(rule.From) == 0 && ports[i].Name != "http") {
				t.Errorf("policy %s opens port %s, which is unknown or private", p.Name, rule.Ports[0].Port)
			}
		}
	}
	for _, h := range all[*autoscalingv2.HorizontalPodAutoscaler](r) {
		if named[*appsv1.Deployment](t, r, h.Spec.ScaleTargetRef.Name).Spec.Replicas != nil {
			t.Errorf("an upgrade would undo the scaling of %s", h.Name)
		}
	}
	for _, route := range all[*gatewayv1.HTTPRoute](r) {
		rule := route.Spec.Rules[0]
		if to := rule.BackendRefs[0]; named[*corev1.Service](t, r, string(to.Name)).Spec.Ports[0].Port != *to.Port || *rule.Timeouts.Request != "0s" {
			t.Errorf("the route misses the service's port, or cuts long streams: %v", rule)
		}
	}
	for _, d := range all[*appsv1.Deployment](r) {
		if name := d.Spec.Template.Spec.ServiceAccountName; name != "" {
			named[*corev1.ServiceAccount](t, r, name)
		}
	}
	for _, i := range all[*networkingv1.Ingress](r) {
		backend := i.Spec.Rules[0].HTTP.Paths[0].Backend.Service
		if port := named[*corev1.Service](t, r, backend.Name).Spec.Ports[0]; port.Name != backend.Port.Name {
			t.Errorf("the ingress names port %q, the service %q", backend.Port.Name, port.Name)
		}
	}
}

// checkRestricted holds pods to Kubernetes' "restricted" standard, and more.
func checkRestricted(t *testing.T, r release) {
	for name, template := range r.templates() {
		pod, container := template.Spec.SecurityContext, template.Spec.Containers[0].SecurityContext
		if !*pod.RunAsNonRoot || pod.SeccompProfile.Type != corev1.SeccompProfileTypeRuntimeDefault ||
			!*container.ReadOnlyRootFilesystem || *container.AllowPrivilegeEscalation ||
			!slices.Contains(container.Capabilities.Drop, "ALL") ||
			*template.Spec.AutomountServiceAccountToken || *template.Spec.EnableServiceLinks {
			t.Errorf("%s is not restricted: %v", name, template.Spec)
		}
	}
}

func checkGracePeriods(t *testing.T, r release) {
	for _, d := range all[*appsv1.Deployment](r) {
		spec := d.Spec.Template.Spec
		container := spec.Containers[0]
		flag := regexp.MustCompile(`--drain-(?:spread|timeout)=(\S+)`).FindStringSubmatch(strings.Join(container.Args, " "))
		if flag == nil {
			t.Fatalf("%s has no drain flag", d.Name)
		}
		need, err := time.ParseDuration(flag[1])
		must(t, err)
		if container.Lifecycle != nil {
			need += time.Duration(container.Lifecycle.PreStop.Sleep.Seconds) * time.Second
		}
		const writeTimeout = 30 * time.Second
		if grace := time.Duration(*spec.TerminationGracePeriodSeconds) * time.Second; grace <= need+writeTimeout {
			t.Errorf("%s is killed after %s but drains for %s", d.Name, grace, need)
		}
	}
}

func TestBadValuesAreNamed(t *testing.T) {
	t.Parallel()
	for set, want := range map[string]string{
		"gatway.replicas=2":           "gatway",
		"gateway.replica=2":           "replica",
		"nats.replicas=2":             "/nats/replicas",
		"nats.storage.size=20G":       "/nats/storage/size",
		"ingress.preset=apache":       "/ingress/preset",
		"ingress.enabled=true":        "set ingress.host",
		"nats.enabled=false":          "set externalNats.url",
		"externalNats.url=nats://a:1": "set nats.enabled=false",
		"externalNats.urlSecret=url":  "set nats.enabled=false",
		"httpRoute.enabled=true":      "set httpRoute.parentRefs",
		"settings.operator-key=k":     "REJOIN_OPERATOR_KEY",
		"settings.api-key=in-the-map": "use existingSecret",
		"settings.drain-timeout=9h":   "use producer.drainTimeoutSeconds",

		"gateway.autoscaling.enabled=true,gateway.autoscaling.minReplicas=11":      "above maxReplicas",
		"nats.enabled=false,externalNats.url=nats://user:password@example.com":     "/externalNats/url",
		"nats.enabled=false,externalNats.urlSecret=u,externalNats.clientCert=true": "needs externalNats.tlsSecret",
	} {
		if _, err := helm(t, "template", chartDir, "--set", set); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("--set %s: got %v, want an error with %q", set, err, want)
		}
	}
}

func TestIngressAnnotationsOverrideThePreset(t *testing.T) {
	t.Parallel()
	r := render(t, "rejoin", "--values", "testdata/values/everything.yaml")
	got := named[*networkingv1.Ingress](t, r, "rejoin").Annotations
	for key, want := range map[string]string{"proxy-read-timeout": "60", "enable-access-log": "false", "proxy-buffering": "off", "proxy-request-buffering": "off"} {
		if value := got["nginx.ingress.kubernetes.io/"+key]; value != want {
			t.Errorf("%s is %q, want %q", key, value, want)
		}
	}
}

func TestAChangeRestartsOnlyThePodsItConcerns(t *testing.T) {
	t.Parallel()
	before := render(t, "rejoin").templates()
	for set, want := range map[string][]string{
		"service.type=NodePort": nil,
		"settings.retention=1h": {"rejoin-gateway", "rejoin-producer"},
		"nats.syncInterval=1s":  {"rejoin-nats"},
	} {
		for name, after := range render(t, "rejoin", "--set", set).templates() {
			if changed := !reflect.DeepEqual(before[name], after); changed != slices.Contains(want, name) {
				t.Errorf("--set %s: %s restarts: %t", set, name, changed)
			}
		}
	}
}

// The tests run the Go and the nats-server of go.mod, so the images must be those.
func TestImagesAreTheTestedVersions(t *testing.T) {
	t.Parallel()
	mod := readFile(t, root+"/go.mod")
	goVersion := regexp.MustCompile(`(?m)^go (\S+)`).FindStringSubmatch(mod)[1]
	natsVersion := regexp.MustCompile(`nats-server/v2 v(\S+)`).FindStringSubmatch(mod)[1]
	for file, want := range map[string]string{
		"Dockerfile":       "golang:" + goVersion + " ",
		"compose.yaml":     "nats:" + natsVersion + "-",
		"helm/values.yaml": "tag: " + natsVersion + "-",
	} {
		if !strings.Contains(readFile(t, filepath.Join(root, file)), want) {
			t.Errorf("%s lacks %q", file, want)
		}
	}
}
