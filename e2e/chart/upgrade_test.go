package chart

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/version"
)

func TestSecretsAreKeptAcrossUpgrades(t *testing.T) {
	t.Parallel()
	secret := func(args ...string) *corev1.Secret {
		return named[*corev1.Secret](t, render(t, "rejoin", args...), "rejoin")
	}
	installed := render(t, "rejoin")
	first := named[*corev1.Secret](t, installed, "rejoin")
	if first.Annotations["helm.sh/resource-policy"] != "keep" {
		t.Error("an uninstall would delete the key to the volumes it leaves")
	}
	for key, value := range secret().Data {
		if len(value) < 32 || string(value) == string(first.Data[key]) {
			t.Errorf("%s of a new install is not long and random: %q", key, value)
		}
	}
	upgraded := secret("--is-upgrade", "--dry-run=server", "--disable-openapi-validation", "--kubeconfig", serveAPI(t, installed))
	if !reflect.DeepEqual(upgraded.Data, first.Data) {
		t.Errorf("the upgrade changed %q to %q", first.Data, upgraded.Data)
	}
}

func TestHelmRefusesAChangeOfNATSReplicasThatWouldLoseRuns(t *testing.T) {
	t.Parallel()
	for change, allowed := range map[[2]int]bool{{1, 1}: true, {3, 3}: true, {3, 5}: true, {1, 3}: false, {1, 5}: false, {3, 1}: false, {5, 3}: false} {
		cluster := serveAPI(t, render(t, "rejoin", "--set", fmt.Sprint("nats.replicas=", change[0])))
		_, err := helm(t, "template", "rejoin", chartDir, "--set", fmt.Sprint("nats.replicas=", change[1]), "--is-upgrade", "--dry-run=server", "--disable-openapi-validation", "--kubeconfig", cluster)
		if allowed != (err == nil) || !allowed && !strings.Contains(err.Error(), "nats.replicas cannot change") {
			t.Errorf("from %d to %d: %v", change[0], change[1], err)
		}
	}
}

func TestNATSRefusesThatChangeWhereHelmCannotLook(t *testing.T) {
	t.Parallel()
	with := func(replicas int) (release, pods) {
		r := render(t, "rejoin", "--set", fmt.Sprint("gateway.replicas=1,nats.storage.size=1Gi,nats.replicas=", replicas))
		return r, schedule(t, r)
	}
	refuses := func(p *pod, why string) {
		t.Helper()
		if err := p.initialise(); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("%s: want a refusal to change %s, got %v", p.name, why, err)
		}
	}
	r, single := with(1)
	old, gateway := single["nats"][0], single["gateway"][0]
	up(old, gateway)
	run := startRun(t, gateway.portURL("http"), apiKey(t, r), `{}`)

	// The rollout adds pods first, and then replaces the old one on its volume.
	_, grown := with(3)
	grown["nats"][0].ports[8222] = old.address(8222)
	refuses(grown["nats"][1], "from 1")
	old.evict()
	grown["nats"][0].dir = old.dir
	refuses(grown["nats"][0], "from 1")
	up(old)
	eventually(t, "the run", func() error {
		_, err := fetch(t, http.MethodGet, gateway.portURL("http")+"/v1/runs/"+run.id, nil, "Authorization", "Bearer "+apiKey(t, r))
		return err
	})

	_, cluster := with(3)
	up(cluster["nats"]...)
	_, shrunk := with(1)
	shrunk["nats"][0].dir = cluster["nats"][0].dir
	refuses(shrunk["nats"][0], "to 1")
	must(t, os.RemoveAll(cluster["nats"][2].dir+"/data/jetstream"))
	must(t, cluster["nats"][2].initialise()) // a server with a new volume may join its cluster
}

// serveAPI answers the Kubernetes API reads that helm's lookup needs: which
// kinds exist, the Secret and the StatefulSet. It returns a kubeconfig for them.
func serveAPI(t *testing.T, r release) string {
	groups := &metav1.APIGroupList{}
	replies := map[string]any{
		"/version": version.Info{Major: "1", Minor: "34", GitVersion: "v1.34.0"},
		"/api":     metav1.APIVersions{Versions: []string{"v1"}},
		"/apis":    groups,

		"/api/v1/namespaces/" + namespace + "/secrets/rejoin":                 named[*corev1.Secret](t, r, "rejoin"),
		"/apis/apps/v1/namespaces/" + namespace + "/statefulsets/rejoin-nats": named[*appsv1.StatefulSet](t, r, "rejoin-nats"),
	}
	kinds := map[schema.GroupVersionKind]bool{}
	for _, object := range r {
		kinds[object.GetObjectKind().GroupVersionKind()] = true
	}
	for kind := range kinds {
		gv := kind.GroupVersion().String()
		path := "/apis/" + gv
		if kind.Group == "" {
			path = "/api/" + gv
		}
		list, ok := replies[path].(*metav1.APIResourceList)
		if !ok {
			list = &metav1.APIResourceList{GroupVersion: gv}
			replies[path] = list
			if kind.Group != "" {
				groups.Groups = append(groups.Groups, metav1.APIGroup{
					Name: kind.Group, Versions: []metav1.GroupVersionForDiscovery{{GroupVersion: gv, Version: kind.Version}},
				})
			}
		}
		list.APIResources = append(list.APIResources, metav1.APIResource{Name: strings.ToLower(kind.Kind) + "s", Kind: kind.Kind, Namespaced: true})
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reply, ok := replies[r.URL.Path]
		if !ok {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(reply)
	}))
	t.Cleanup(server.Close)
	return writeFile(t, filepath.Join(t.TempDir(), "kubeconfig"), fmt.Sprintf(`
clusters: [{name: test, cluster: {server: %q}}]
contexts: [{name: test, context: {cluster: test}}]
current-context: test
`, server.URL))
}
