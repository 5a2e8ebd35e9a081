package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const minSecretLength = 16

// check refuses settings that are each fine but do not go together.
func (c *Config) check(command Command) error {
	if command&servers == 0 {
		return nil
	}
	embedded := c.NATS.Embedded()
	jwt := c.Auth.JWKSURL != "" || c.Auth.JWTSecret != ""
	open := command&gateways != 0 && len(c.Auth.Keys)+len(c.Auth.OperatorKeys) == 0 && !jwt
	switch {
	case embedded && command != Serve:
		return errors.New("--nats or --nats-context is required: only `rejoin serve` embeds a server")
	case !embedded && c.Auth.Secret == "":
		return errors.New("--secret is required with an outside NATS: give every gateway and producer the same one, such as the output of `openssl rand -base64 32`")
	case embedded && c.Store.Replicas > 1:
		return errors.New("--replicas above 1 needs a NATS cluster: name it with --nats")
	case embedded && c.NATS.Creds+c.NATS.TLSCA+c.NATS.TLSCert+c.NATS.TLSKey != "":
		return errors.New("--nats-creds and the --nats-tls settings are for an outside NATS: name it with --nats")
	case embedded && !isLoopback(c.NATS.Listen) && !c.Auth.Insecure:
		return fmt.Errorf("--nats-listen %s is beyond loopback and the embedded server has no auth: use an outside NATS with --nats, or accept the risk with --insecure", c.NATS.Listen)
	case open && !isLoopback(c.HTTP.Listen) && !c.Auth.Insecure:
		return fmt.Errorf("--listen %s is beyond loopback and auth is off: set --api-key, --jwks-url or --jwt-secret, or accept the risk with --insecure", c.HTTP.Listen)
	case !jwt && c.Auth.Issuer+c.Auth.Audience != "":
		return errors.New("--jwt-issuer and --jwt-audience need --jwks-url or --jwt-secret")
	case !jwt && c.Auth.RequireTenant:
		return errors.New("--jwt-require-tenant needs --jwks-url or --jwt-secret")
	case (c.HTTP.TLSCert == "") != (c.HTTP.TLSKey == ""):
		return errors.New("TLS needs both --tls-cert and --tls-key")
	case c.Webhook != "" && c.WebhookSecret == "":
		return errors.New("--webhook needs --webhook-secret, such as whsec_ followed by the output of `openssl rand -base64 32`")
	case c.Pprof && c.MetricsListen == "":
		return errors.New("--pprof needs --metrics-listen: profiles are never served on --listen")
	case c.Demo && slices.ContainsFunc(c.Backends, func(b Backend) bool { return b.Name == "demo" }):
		return errors.New("--demo adds a backend named demo, and --backend has one already: rename yours")
	}
	return c.checkTenantBackends()
}

// Warnings are about settings that work, but should not be left so.
func (c *Config) Warnings() (warnings []string) {
	for flag, keys := range map[string][]string{"--api-key": c.Auth.Keys, "--operator-key": c.Auth.OperatorKeys} {
		for i, key := range keys {
			if len(key[strings.IndexByte(key, ':')+1:]) < minSecretLength {
				warnings = append(warnings, fmt.Sprintf("%s number %d is short enough to guess; use at least %d characters, such as the output of `openssl rand -hex 24`", flag, i+1, minSecretLength))
			}
		}
	}
	slices.Sort(warnings)
	return warnings
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

func checkPort(port string) error {
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return errors.New("want a port from 0 to 65535")
	}
	return nil
}

var hostName = regexp.MustCompile(`^[\w.-]*[A-Za-z][\w.-]*$`)

func isHost(s string) bool {
	_, err := netip.ParseAddr(strings.Trim(s, "[]"))
	return err == nil || hostName.MatchString(s)
}

func checkAddress(s string) error {
	host, port, err := net.SplitHostPort(s)
	if err != nil || host != "" && !isHost(host) {
		return errors.New("want HOST:PORT, such as 127.0.0.1:9000")
	}
	return checkPort(port)
}

// checkListen also takes a bare host, which leaves the port to PORT.
func checkListen(s string) error {
	if isHost(s) {
		return nil
	}
	return checkAddress(s)
}

func checkHost(s string) error {
	if checkListen(s) != nil {
		return errors.New("want one host name, such as rejoin.internal")
	}
	return nil
}

func checkURL(s string) error {
	u, err := url.Parse(s)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" || strings.ContainsAny(s, " \t") {
		return errors.New("want a URL that starts with http:// or https://")
	}
	if u.Port() != "" {
		return checkPort(u.Port())
	}
	return nil
}

// checkBaseURL is for URLs that paths are added to.
func checkBaseURL(s string) error {
	if err := checkURL(s); err != nil {
		return err
	}
	if u, _ := url.Parse(s); u.User != nil || strings.ContainsAny(s, "?#") {
		return errors.New("want a URL with no user, password, query or fragment")
	}
	return nil
}

// checkOrigin allows any scheme: desktop and mobile shells have their own.
func checkOrigin(s string) error {
	if s == "*" {
		return nil
	}
	u, err := url.Parse(s)
	if err != nil || !isHost(u.Hostname()) || !strings.EqualFold(s, u.Scheme+"://"+u.Host) {
		return errors.New("want * or one origin with no path or final slash, such as https://app.example.com")
	}
	return nil
}

func checkSecret(s string) error {
	if len(s) < minSecretLength {
		return fmt.Errorf("want at least %d characters, such as the output of `openssl rand -base64 32`", minSecretLength)
	}
	return nil
}

func checkAPIKey(s string) error {
	unusable := func(r rune) bool { return r <= ' ' || r > '~' || r == ',' }
	if strings.HasPrefix(s, ":") || strings.HasSuffix(s, ":") || strings.ContainsFunc(s, unusable) {
		return errors.New("want one KEY or TENANT:KEY, in ASCII with no spaces or commas")
	}
	return nil
}

func checkOperatorKey(s string) error {
	if checkAPIKey(s) != nil || strings.Contains(s, ":") {
		return errors.New("want one KEY with no tenant, in ASCII with no spaces, commas or colons")
	}
	return nil
}

func oneOf(choices ...string) func(string) error {
	return func(s string) error {
		if !slices.Contains(choices, s) {
			return fmt.Errorf("want one of %s", strings.Join(choices, ", "))
		}
		return nil
	}
}
