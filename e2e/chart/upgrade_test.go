package chart

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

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
	upgraded := secret("--is-upgrade", "--dry-run=server", "--disable-openapi-validation", "--kubeconfig", serveAPI(t, installed, first))
	if !reflect.DeepEqual(upgraded.Data, first.Data) {
		t.Errorf("the upgrade changed %q to %q", first.Data, upgraded.Data)
	}
}

// serveAPI answers the Kubernetes API reads that helm's lookup needs: which
// kinds exist, and the one Secret. It returns a kubeconfig for them.
func serveAPI(t *testing.T, r release, secret *corev1.Secret) string {
	groups := &metav1.APIGroupList{}
	replies := map[string]any{
		"/version": version.Info{Major: "1", Minor: "34", GitVersion: "v1.34.0"},
		"/api":     metav1.APIVersions{Versions: []string{"v1"}},
		"/apis":    groups,

		"/api/v1/namespaces/" + namespace + "/secrets/" + secret.Name: secret,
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
