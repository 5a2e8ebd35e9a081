package chart

import (
	"bufio"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	appsv1 "k8s.io/api/apps/v1"
	autoscalingv2 "k8s.io/api/autoscaling/v2"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/yaml"
	gatewayv1 "sigs.k8s.io/gateway-api/apis/v1"
)

const (
	root      = "../.."
	chartDir  = root + "/helm"
	namespace = "apps"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	b, err := os.ReadFile(path)
	must(t, err)
	return string(b)
}

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// program finds name in the repository's bin/, or else on the machine.
func program(t *testing.T, name string) string {
	t.Helper()
	built, err := filepath.Abs(filepath.Join(root, "bin", name))
	must(t, err)
	for _, candidate := range []string{built, name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	t.Fatalf("%s not found: run `make test-chart`, with nginx and Prometheus installed", name)
	return ""
}

// helm runs with an empty home, so it cannot see the developer's own cluster.
func helm(t *testing.T, args ...string) (string, error) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program(t, "helm"), append(args, "--namespace", namespace)...)
	cmd.Env = []string{"HOME=" + t.TempDir()}
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", errors.Join(err, errors.New(string(out)+stderr.String()))
	}
	return string(out), nil
}

// A release is the objects that helm rendered.
type release []runtime.Object

// render decodes strictly: an unknown kind, an unknown or repeated field, or a
// value of the wrong type fails the test.
func render(t *testing.T, name string, args ...string) release {
	t.Helper()
	out, err := helm(t, append([]string{"template", name, chartDir}, args...)...)
	must(t, err)

	scheme := runtime.NewScheme()
	builder := runtime.NewSchemeBuilder(corev1.AddToScheme, appsv1.AddToScheme, autoscalingv2.AddToScheme,
		networkingv1.AddToScheme, policyv1.AddToScheme, monitoringv1.AddToScheme, gatewayv1.Install)
	must(t, builder.AddToScheme(scheme))
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()

	var r release
	documents := yaml.NewYAMLReader(bufio.NewReader(strings.NewReader(out)))
	for {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return r
		}
		must(t, err)
		object, _, err := decoder.Decode(document, nil, nil)
		if err != nil {
			t.Fatalf("%v\n%s", err, document)
		}
		r = append(r, object)
	}
}

func all[T metav1.Object](r release) []T {
	var found []T
	for _, object := range r {
		if o, ok := object.(T); ok {
			found = append(found, o)
		}
	}
	return found
}

func named[T metav1.Object](t *testing.T, r release, name string) T {
	t.Helper()
	for _, o := range all[T](r) {
		if o.GetName() == name {
			return o
		}
	}
	var none T
	t.Fatalf("no %T is named %s", none, name)
	return none
}

// templates gives every kind of pod in the release, by its owner's name.
func (r release) templates() map[string]corev1.PodTemplateSpec {
	found := map[string]corev1.PodTemplateSpec{}
	for _, d := range all[*appsv1.Deployment](r) {
		found[d.Name] = d.Spec.Template
	}
	for _, s := range all[*appsv1.StatefulSet](r) {
		found[s.Name] = s.Spec.Template
	}
	for _, p := range all[*corev1.Pod](r) {
		found[p.Name] = corev1.PodTemplateSpec{ObjectMeta: p.ObjectMeta, Spec: p.Spec}
	}
	return found
}

func matches(selector, of map[string]string) bool {
	return len(selector) > 0 && labels.SelectorFromSet(selector).Matches(labels.Set(of))
}

func containerPort(t *testing.T, spec corev1.PodSpec, name string) int {
	t.Helper()
	for _, p := range spec.Containers[0].Ports {
		if p.Name == name {
			return int(p.ContainerPort)
		}
	}
	t.Fatalf("container %s has no port named %q", spec.Containers[0].Name, name)
	return 0
}
