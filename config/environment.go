package config

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

const envPrefix = "REJOIN_"

// environment holds trimmed variables. An empty one counts as unset.
type environment struct{ values map[string]string }

func newEnvironment(environ []string) environment {
	env := environment{values: make(map[string]string, len(environ))}
	for _, pair := range environ {
		name, value, _ := strings.Cut(pair, "=")
		env.values[name] = strings.TrimSpace(value)
	}
	return env
}

// serviceLink matches what Kubernetes injects for every Service whose name
// starts with "rejoin", such as REJOIN_NATS_SERVICE_HOST.
var serviceLink = regexp.MustCompile(`_(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT|PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?)$`)

// checkKnown refuses a REJOIN_ variable that nothing reads: most are a setting
// misspelt. Variables that the file refers to are the user's own.
func (e environment) checkKnown(table []groupedSetting, referenced []string) error {
	var known []string
	for _, s := range table {
		known = append(known, s.variable())
	}
	for _, name := range slices.Sorted(maps.Keys(e.values)) {
		if !strings.HasPrefix(name, envPrefix) || e.values[name] == "" || serviceLink.MatchString(name) {
			continue
		}
		if !slices.Contains(known, name) && !slices.Contains(referenced, name) {
			return fmt.Errorf("the environment variable %q is not a setting; %s", name, suggest(name, known))
		}
	}
	return nil
}

// reference is ${NAME}, or $${NAME} for that text itself.
var reference = regexp.MustCompile(`\$?\$\{(\w+)\}`)

func (e environment) expand(s string) (expanded string, err error) {
	if strings.Contains(reference.ReplaceAllString(s, ""), "${") {
		return "", errors.New("only the plain form ${NAME} is expanded; write $${NAME} for the text itself")
	}
	expanded = reference.ReplaceAllStringFunc(s, func(match string) string {
		if strings.HasPrefix(match, "$$") {
			return match[1:]
		}
		name := match[2 : len(match)-1]
		if e.values[name] == "" {
			err = fmt.Errorf("the environment variable %s is not set", name)
		}
		return e.values[name]
	})
	return expanded, err
}
