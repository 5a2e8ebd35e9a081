package chart

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func newSecret(name string, values map[string]string) *corev1.Secret {
	s := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: name}, Data: map[string][]byte{}}
	for key, value := range values {
		s.Data[key] = []byte(value)
	}
	return s
}

const countingRun = `{"backend": "counter", "path": "/count", "body": {}}`

// renderFor renders the chart with b as a backend whose key comes from a
// Secret, and as a webhook receiver that always refuses.
func renderFor(t *testing.T, b *backend, args ...string) release {
	values := writeFile(t, filepath.Join(t.TempDir(), "values.yaml"), fmt.Sprintf(`
settings:
  webhook: %[1]s/webhook
  backend:
    counter: {url: %[1]q, headers: {X-Provider-Key: "${PROVIDER_KEY}"}}
envFrom: [{secretRef: {name: webhook}}]
producer: {envFrom: [{secretRef: {name: provider}}]}
gateway: {drainSpreadSeconds: 1}
nats: {storage: {size: 1Gi}}
monitoring: {serviceMonitor: {enabled: true}, rules: {enabled: true}, dashboard: {enabled: true}}
`, b.url))
	return append(render(t, "rejoin", append([]string{"--values", values}, args...)...), newSecret("provider", map[string]string{"PROVIDER_KEY": backendKey}), newSecret("webhook", map[string]string{
		"REJOIN_WEBHOOK_SECRET": "whsec_" + base64.StdEncoding.EncodeToString([]byte(rand.Text())),
	}))
}

func apiKey(t *testing.T, r release) string {
	return string(named[*corev1.Secret](t, r, "rejoin").Data["api-key"])
}

func TestARunSurvivesARollingRestartOfTheRenderedPods(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	r := renderFor(t, b)
	// Passwords that NATS would take for numbers if they reached it unquoted.
	secret := named[*corev1.Secret](t, r, "rejoin")
	secret.Data["nats-password"], secret.Data["nats-route-password"] = []byte("1234567"), []byte("7654kb")

	pods := schedule(t, r)
	// They come before NATS, and wait for it.
	for _, p := range slices.Concat(pods["gateway"], pods["producer"]) {
		p.start()
		p.await(p.portURL("http") + p.Spec.Containers[0].StartupProbe.HTTPGet.Path)
	}
	if _, err := get(t, pods["gateway"][0].portURL("http")+"/readyz"); err == nil {
		t.Error("a gateway is ready with no NATS")
	}
	up(pods["nats"]...)
	for _, p := range slices.Concat(pods["gateway"], pods["producer"]) {
		p.await(p.portURL("http") + "/readyz")
	}
	gateways := []string{pods["gateway"][0].portURL("http"), pods["gateway"][1].portURL("http")}
	requireKey(t, gateways[0])
	checkReplicated(t, gateways[0], apiKey(t, r))

	for _, helmTest := range pods["test"] {
		helmTest.start()
		helmTest.succeeds(patience)
	}

	run := startRun(t, gateways[0], apiKey(t, r), countingRun)
	run.reach(gateways[0], b.soon())
	pods["gateway"][0].kill()
	run.reach(gateways[1], b.soon())
	up(pods["gateway"][0])

	for i, p := range slices.Concat(pods["producer"], pods["gateway"], pods["nats"]) {
		p.evict()
		up(p)
		run.reach(gateways[i%2], b.soon())
	}
	run.finish(gateways[0], "completed", b.stop())
}

func checkReplicated(t *testing.T, gateway, key string) {
	var reply string
	// A new cluster answers 503 here until its queues have elected their leaders.
	eventually(t, "health", func() (err error) {
		reply, err = fetch(t, http.MethodGet, gateway+"/v1/health", nil, "Authorization", "Bearer "+key)
		return err
	})
	var health struct{ Streams []struct{ Replicas int } }
	must(t, json.Unmarshal([]byte(reply), &health))
	if len(health.Streams) == 0 || slices.ContainsFunc(health.Streams, func(s struct{ Replicas int }) bool { return s.Replicas != 3 }) {
		t.Fatalf("want three copies of every stream: %s", reply)
	}
}

func TestBundledNATSNeedsItsPassword(t *testing.T) {
	t.Parallel()
	r := render(t, "rejoin", "--set", "nats.replicas=1,nats.storage.size=1Gi")
	pods := schedule(t, r)
	up(pods["nats"]...)
	server, passwords := pods["nats"][0], named[*corev1.Secret](t, r, "rejoin").Data
	for user, key := range map[string]string{"system": "nats-system-password", "rejoin": "nats-password"} {
		out, err := server.exec([]string{"nats", "--server", server.address(4222), "--user", user, "--password", string(passwords[key]), "server", "ping", "1"}).CombinedOutput()
		if (err == nil) != (user == "system") {
			t.Errorf("`nats server ping` as %s: %v\n%s", user, err, out)
		}
	}
	doctor := pods["nats"][0].network["rejoin-test-doctor"]
	out, err := doctor.exec(append(doctor.command, "--nats=nats://"+pods["nats"][0].address(4222))).CombinedOutput()
	if err == nil || !strings.Contains(strings.ToLower(string(out)), "authorization") {
		t.Fatalf("doctor with no password: %v\n%s", err, out)
	}
}

func TestExternalNATSWithClientCertificates(t *testing.T) {
	t.Parallel()
	server := network{}.add(t, "external")
	certificate, key := selfSigned(t, server.ip)
	server.write("/cert.pem", certificate)
	server.write("/key.pem", key)
	server.command = strings.Fields("nats-server --jetstream --store_dir . --user app --pass word " +
		"--tlsverify --tlscert cert.pem --tlskey key.pem --tlscacert cert.pem --config nats.conf")
	server.write("/nats.conf", "listen: 0.0.0.0:4222\nhttp: 0.0.0.0:8222\n")
	server.start()
	server.await(server.url(8222) + "/healthz")

	b, apiKey := startBackend(t), rand.Text()
	pods := schedule(t, append(renderFor(t, b, "--set", "existingSecret=mine,nats.enabled=false,settings.max-store=512MiB",
		"--set", "externalNats.urlSecret=url,externalNats.tlsSecret=tls,externalNats.clientCert=true,externalNats.streamReplicas=1"),
		newSecret("mine", map[string]string{"secret": rand.Text() + rand.Text(), "api-key": apiKey}),
		newSecret("url", map[string]string{"url": "tls://app:word@" + server.address(4222)}),
		newSecret("tls", map[string]string{"ca.crt": certificate, "tls.crt": certificate, "tls.key": key})))
	up(pods["gateway"][0], pods["producer"][0])
	gateway := pods["gateway"][0].portURL("http")
	startRun(t, gateway, apiKey, countingRun).finish(gateway, "completed", b.stop())
}

// selfSigned gives a certificate that is its own authority, and its key, as PEM.
func selfSigned(t *testing.T, ip string) (certificate, key string) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.ParseIP(ip)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "test"
	signed, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	encoded, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed})),
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded}))
}
