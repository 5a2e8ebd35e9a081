package jet

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/nats-io/jsm.go/natscontext"
	"github.com/nats-io/nats.go"
)

// dialTimeout bounds one attempt on one server.
const dialTimeout = 2 * time.Second

// Connection says where NATS is and how to prove who we are. The zero value
// is a server on this machine's default port.
type Connection struct {
	// URL lists servers, separated by commas. Each may carry user:password or a token.
	URL string
	// Context names a context saved by the nats CLI. The other fields override it.
	Context string
	// Domain is the JetStream domain that has the streams, if it is not the server's own.
	Domain string
	// Creds is the path of a NATS credentials file.
	Creds string
	// TLSCA, TLSCert and TLSKey are paths of PEM files.
	TLSCA, TLSCert, TLSKey string
}

// Dial connects, applying opts last. Its errors name the cause and never hold
// a password or a token.
func (c Connection) Dial(opts ...nats.Option) (*nats.Conn, error) {
	servers, options, err := c.resolve()
	if err != nil {
		return nil, err
	}
	hosts, err := serverHosts(servers)
	if err != nil {
		return nil, err
	}
	conn, err := nats.Connect(servers, append(options, opts...)...)
	if err != nil {
		if unreachable(err) {
			err = Passing(err)
		}
		return nil, fmt.Errorf("cannot connect to NATS at %s: %w; %s", hosts, err, dialAdvice(err))
	}
	return conn, nil
}

// unreachable reports whether no server was there, as against one that refused us.
func unreachable(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Op == "dial" || op.Op == "read" && !strings.Contains(err.Error(), "tls")
	}
	return errors.Is(err, nats.ErrNoServers) || errors.Is(err, io.EOF)
}

// resolve lays the explicit fields over the named context.
func (c Connection) resolve() (servers string, options []nats.Option, err error) {
	if (c.TLSCert == "") != (c.TLSKey == "") {
		return "", nil, errors.New("a NATS client certificate needs both --nats-tls-cert and --nats-tls-key")
	}
	if strings.ContainsAny(c.Domain, ".*> \t\r\n") {
		return "", nil, fmt.Errorf("--nats-domain %q is not a JetStream domain, which is one word", c.Domain)
	}
	servers = c.URL
	if c.Context != "" {
		saved, err := natscontext.New(c.Context, true, natscontext.WithCreds(c.Creds))
		if err != nil {
			return "", nil, fmt.Errorf("NATS context %q: %w; `nats context ls` lists the saved ones", c.Context, err)
		}
		if options, err = saved.NATSOptions(); err != nil {
			return "", nil, fmt.Errorf("NATS context %q: %w", c.Context, err)
		}
		servers = cmp.Or(servers, saved.ServerURL())
	}
	if c.Creds != "" {
		if _, err := os.Stat(c.Creds); err != nil {
			return "", nil, fmt.Errorf("--nats-creds: %w", err)
		}
		options = append(options, nats.UserCredentials(c.Creds))
	}
	if c.TLSCA != "" {
		options = append(options, nats.RootCAs(c.TLSCA))
	}
	if c.TLSCert != "" {
		options = append(options, nats.ClientCert(c.TLSCert, c.TLSKey))
	}
	return cmp.Or(servers, nats.DefaultURL), append(options, nats.Timeout(dialTimeout)), nil
}

// APIPrefix is what the subjects of the JetStream API begin with, over this connection.
func APIPrefix(c Connection) string {
	if c.Context != "" && c.Domain == "" {
		if saved, err := natscontext.New(c.Context, true); err == nil { // Dial reports an error
			if c.Domain = saved.JSDomain(); saved.JSAPIPrefix() != "" {
				return strings.TrimSuffix(saved.JSAPIPrefix(), ".")
			}
		}
	}
	if c.Domain != "" {
		return "$JS." + c.Domain + ".API"
	}
	return "$JS.API"
}

// serverHosts lists the servers without their credentials. It checks each URL
// first, because the client's own parse error would quote the password.
func serverHosts(servers string) (string, error) {
	var hosts []string
	for server := range strings.SplitSeq(servers, ",") {
		if server = strings.TrimSpace(server); server == "" {
			continue
		}
		if !strings.Contains(server, "://") {
			server = "nats://" + server
		}
		u, err := url.Parse(server)
		if err != nil || u.Host == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
			return "", errors.New("a NATS URL is malformed: write nats://[USER:PASSWORD@]HOST:PORT, percent-encoding punctuation in the password")
		}
		switch u.Scheme {
		case "nats", "tls", "ws", "wss":
			hosts = append(hosts, u.Host)
		default:
			return "", fmt.Errorf("the NATS URL of %s must start with nats://, tls://, ws:// or wss://", u.Host)
		}
	}
	if len(hosts) == 0 {
		return "", errors.New("the list of NATS URLs is empty")
	}
	return strings.Join(hosts, ", "), nil
}

func dialAdvice(err error) string {
	var untrusted *tls.CertificateVerificationError
	switch text := strings.ToLower(err.Error()); {
	case errors.As(err, &untrusted):
		return "give the server's CA with --nats-tls-ca, and use a name that its certificate holds"
	case strings.Contains(text, "authoriz"), strings.Contains(text, "authentic"), strings.Contains(text, "jwt"):
		return "check the user and password or token in the URL, or --nats-creds"
	case strings.Contains(text, "tls"), strings.Contains(text, "certificate"), strings.Contains(text, "rootca"), strings.Contains(text, "secure"):
		return "check --nats-tls-ca, --nats-tls-cert and --nats-tls-key against the server's TLS settings"
	default:
		return "check --nats, and that the server is running"
	}
}
