package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nkeys"

	"github.com/rejoin-stream/rejoin/internal/rig"
)

// cliCertificate writes a self-signed certificate for 127.0.0.1, good for
// servers and clients, and returns the two paths.
func (s *site) cliCertificate(name string) (certFile, keyFile string) {
	s.t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	s.check(err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = name
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	s.check(err)
	der, err := x509.MarshalPKCS8PrivateKey(key)
	s.check(err)
	return s.cliFile(name+".crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}))),
		s.cliFile(name+".key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})))
}

// cliSpeak makes the client use one protocol only, trusting certFile if there is one.
func (s *site) cliSpeak(c *rig.Client, allow func(*http.Protocols, bool), certFile string) {
	s.t.Helper()
	transport := &http.Transport{Protocols: new(http.Protocols), MaxConnsPerHost: 1}
	allow(transport.Protocols, true)
	if certFile != "" {
		cert, err := os.ReadFile(certFile)
		s.check(err)
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(cert)
		c.URL = strings.Replace(c.URL, "http://", "https://", 1)
	}
	c.HTTP = &http.Client{Transport: transport}
	s.t.Cleanup(transport.CloseIdleConnections)
}

// cliTenStreamsAndCancel only passes if requests share a connection.
func (s *site) cliTenStreamsAndCancel(g *rig.Server) {
	s.t.Helper()
	s.start(g, "r").send("a")
	var viewers []*viewer
	for range 10 {
		viewers = append(viewers, s.watch(g, "r").expect("a"))
	}
	s.post(g, "/v1/runs/r/cancel", nil)
	for _, v := range viewers {
		v.expectLast("end:cancelled/requested")
	}
}

func TestCLIServesHTTP2WithoutTLS(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	g := s.serve()
	s.cliSpeak(g.Client, (*http.Protocols).SetUnencryptedHTTP2, "")
	s.cliTenStreamsAndCancel(g)
}

func TestCLIServesTLSAndFollowsARenewal(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	cert, key := s.cliCertificate("site")
	g := s.prepare("serve", "--tls-cert", cert, "--tls-key", key)
	s.cliSpeak(g.Client, (*http.Protocols).SetHTTP2, cert)
	s.check(g.Start(s.ctx))
	s.cliTenStreamsAndCancel(g)
	s.cli("runs", "list", "--url", g.URL).fails(`certificate.*SSL_CERT_FILE`)

	s.cliCertificate("site")
	s.cliSpeak(g.Client, (*http.Protocols).SetHTTP1, cert)
	s.wantEnd(g, "r", "cancelled/requested")
}

// cliNATS starts a server with extra configuration, and returns its address.
func (s *site) cliNATS(extra string) string {
	s.t.Helper()
	addr := s.cliFreeAddr()
	s.made++
	name := fmt.Sprint("own-nats-", s.made)
	conf := s.cliFile(name+".conf", fmt.Sprintf("listen: %q\n%s\n", addr, extra))
	p := s.Command(name, s.Binaries.NATS, "--config", conf)
	s.check(p.Launch())
	s.cliLogged(p, "Server is ready")
	return addr
}

const cliStoreConf = "jetstream {store_dir: store, max_file_store: 1TB}\n"

func (s *site) cliCountsToThree(g *rig.Server, id string) {
	s.t.Helper()
	s.post(g, "/v1/runs", proxied(id, counting{To: 3}))
	s.watch(g, id).expectLast(counted(3)...)
}

func TestCLIReachesNATSByPasswordMutualTLSAndContext(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	cert, key := s.cliCertificate("nats")
	addr := s.cliNATS(cliStoreConf + fmt.Sprintf("authorization {user: me, password: \"hush/@,\"}\ntls {cert_file: %q, key_file: %q, ca_file: %q, verify: true}", cert, key, cert))
	url := "tls://me:hush%2F%40%2C@" + addr
	ca, client := "REJOIN_NATS_TLS_CA="+cert, []string{"--nats-tls-cert", cert, "--nats-tls-key", key}

	s.cli("doctor", "--nats", url).fails(`certificate`, `--nats-tls-ca`).never("hush")
	s.cli(ca, "doctor", "--nats", url).fails(`--nats-tls-cert`).never("hush")
	s.cli(append([]string{ca, "doctor", "--nats", "tls://me:hush@" + addr}, client...)...).fails(`(?i)authorization`, `password`).never("hush")

	g := s.gateway(append(client, "--nats", url, "--nats-tls-ca", cert)...)
	s.cliFile("nats/context/prod.json", fmt.Sprintf(`{"url":%q,"user":"me","password":"hush/@,","ca":%q,"cert":%q,"key":%q}`, "tls://"+addr, cert, cert, key))
	p := s.prepare("producer", "--nats-context", "prod")
	p.Env = []string{"XDG_CONFIG_HOME=" + s.Dir}
	s.check(p.Start(s.ctx))
	s.cliCountsToThree(g, "r")
	if strings.Contains(g.Log()+p.Log(), "hush") {
		t.Errorf("the password is in a log:\n%s%s", g.Log(), p.Log())
	}
	s.cli(p.Env[0], "doctor", "--nats-context", "staging").fails(`context "staging"`)
}

func TestCLIReachesNATSByCredentialsFile(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	pair := func(create func() (nkeys.KeyPair, error)) (nkeys.KeyPair, string) {
		keys, err := create()
		s.check(err)
		public, err := keys.PublicKey()
		s.check(err)
		return keys, public
	}
	sign := func(claims jwt.Claims, by nkeys.KeyPair) string {
		token, err := claims.Encode(by)
		s.check(err)
		return token
	}
	operator, operatorID := pair(nkeys.CreateOperator)
	_, systemID := pair(nkeys.CreateAccount)
	account, accountID := pair(nkeys.CreateAccount)
	user, userID := pair(nkeys.CreateUser)
	claims := jwt.NewAccountClaims(accountID)
	claims.Limits.JetStreamLimits = jwt.JetStreamLimits{DiskStorage: -1, MemoryStorage: -1, Streams: -1, Consumer: -1}
	seed, err := user.Seed()
	s.check(err)
	creds, err := jwt.FormatUserConfig(sign(jwt.NewUserClaims(userID), account), seed)
	s.check(err)

	addr := s.cliNATS(cliStoreConf + fmt.Sprintf("operator: %q\nsystem_account: %q\nresolver: MEMORY\nresolver_preload {%q: %q, %q: %q}",
		sign(jwt.NewOperatorClaims(operatorID), operator), systemID,
		systemID, sign(jwt.NewAccountClaims(systemID), operator), accountID, sign(claims, operator)))
	s.cli("doctor", "--nats", addr).fails(`--nats-creds`)
	s.cli("doctor", "--nats", addr, "--nats-creds", "absent.creds").fails(`absent.creds`)
	s.cliCountsToThree(s.serve("--nats", addr, "--nats-creds", s.cliFile("user.creds", string(creds))), "r")
}
