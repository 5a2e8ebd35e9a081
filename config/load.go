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
			err = assignFlag(s.setting, env, flags[s.name])
		case s.takesFile() && env.values[variable+fileSuffix] != "":
			err = assignFile(s.setting, env)
		case env.values[variable] != "":
			err = cmp.Or(checkSecretText(s.value, env, variable, env.values[variable]), assignText(s.value, variable, env.values[variable]))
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

// assignFile takes a list's items from the lines of a file.
func assignFile(s setting, env environment) error {
	text, err := env.fromFile(s.variable())
	switch origin := s.variable() + fileSuffix; {
	case err != nil:
		return err
	case !s.value.list && strings.Contains(text, "\n"):
		return fmt.Errorf("%s: the file has more than one line", origin)
	default:
		if s.value.list {
			text = strings.ReplaceAll(text, "\n", ",")
		}
		return cmp.Or(checkSecretText(s.value, env, origin, text), assignText(s.value, origin, text))
	}
}

// checkSecretText is for the sources in which not even ${NAME} is expanded.
func checkSecretText(v value, env environment, origin, text string) error {
	if err := env.checkExpanded(reference.ReplaceAllString(text, "$$$1")); err != nil && v.secret {
		return fmt.Errorf("%s: %w", origin, err)
	}
	return nil
}

func assignFlag(s setting, env environment, given []string) error {
	for _, input := range given {
		// An unset shell variable must not quietly turn --api-key off.
		if strings.TrimSpace(input) == "" {
			return fmt.Errorf("--%s: the value is empty", s.name)
		}
		if err := cmp.Or(checkSecretText(s.value, env, "--"+s.name, input), s.value.assign("--"+s.name, input)); err != nil {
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
