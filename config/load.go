package config

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"strings"
)

const defaultPort = "8788"

// Load reads a command's settings. flags holds each value given on the command
// line, by flag name; environ is as from os.Environ.
func Load(command Command, flags map[string][]string, environ []string) (*Config, error) {
	c := new(Config)
	table := settings(c)
	env := newEnvironment(environ)

	path := env.values[envPrefix+"CONFIG"]
	if given := flags["config"]; len(given) > 0 {
		path = given[len(given)-1]
	}
	file, err := readFile(path, table, env)
	if err != nil {
		return nil, err
	}
	if command&servers != 0 {
		if err := env.checkKnown(table, file.variables); err != nil {
			return nil, err
		}
	}

	// The strongest source gives the whole value: lists are replaced, not merged.
	for _, s := range table {
		switch variable := s.variable(); {
		case s.readBy&command == 0:
		case len(flags[s.name]) > 0:
			err = assignFlag(s.setting, flags[s.name])
		case env.values[variable] != "":
			err = assignText(s.value, variable, env.values[variable])
		case s.name == "backend" && file.has(s.name):
			err = file.assignBackends(command, &c.Backends)
		case file.has(s.name):
			err = file.assign(s.name, s.value, file.nodes[s.name])
		case s.preset != "":
			c.unset = append(c.unset, s.name)
			err = s.value.assign("the default of --"+s.name, s.preset)
		}
		if err != nil {
			return nil, err
		}
	}

	if command != Admin {
		explicit := len(flags["listen"]) > 0 || env.values[envPrefix+"LISTEN"] != ""
		if c.HTTP.Listen, err = applyPort(c.HTTP.Listen, explicit, env.values["PORT"]); err != nil {
			return nil, err
		}
	}
	if command == Client {
		c.URL = strings.TrimRight(cmp.Or(c.URL, localURL(c.HTTP)), "/")
	}
	if err := c.check(command); err != nil {
		return nil, err
	}
	return c, nil
}

func assignFlag(s setting, given []string) error {
	for _, input := range given {
		// An unset shell variable must not quietly turn --api-key off.
		if strings.TrimSpace(input) == "" {
			return fmt.Errorf("--%s: the value is empty", s.name)
		}
		if err := s.value.assign("--"+s.name, input); err != nil {
			return err
		}
	}
	return nil
}

// assignText takes one piece of text, in which commas separate a list's items.
func assignText(v value, origin, input string) error {
	if !v.list {
		return v.assign(origin, input)
	}
	for item := range strings.SplitSeq(input, ",") {
		if strings.TrimSpace(item) == "" {
			continue
		}
		if err := v.assign(origin, item); err != nil {
			return err
		}
	}
	return nil
}

// applyPort lets PORT choose the port, unless a flag or REJOIN_LISTEN names one.
func applyPort(listen string, explicit bool, envPort string) (string, error) {
	host, port, err := net.SplitHostPort(listen)
	if err != nil {
		host, port, explicit = strings.Trim(listen, "[]"), defaultPort, false
	}
	if envPort != "" && !explicit {
		if err := checked(&port, "", checkPort).assign("PORT", envPort); err != nil {
			return "", err
		}
	}
	return net.JoinHostPort(host, port), nil
}

// localURL is how to reach a gateway on this machine that has these settings.
func localURL(h HTTP) string {
	host, port, _ := net.SplitHostPort(h.Listen)
	if ip, err := netip.ParseAddr(host); host == "" || err == nil && ip.IsUnspecified() {
		host = "127.0.0.1"
	}
	if h.TLSCert != "" {
		return "https://" + net.JoinHostPort(host, port)
	}
	return "http://" + net.JoinHostPort(host, port)
}
