package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"
)

const envPrefix, fileSuffix = "REJOIN_", "_FILE"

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
		if known = append(known, s.variable()); s.takesFile() {
			known = append(known, s.variable()+fileSuffix)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(e.values)) {
		if !strings.HasPrefix(name, envPrefix) || e.values[name] == "" || serviceLink.MatchString(name) {
			continue
		}
		if !slices.Contains(known, name) && !slices.Contains(referenced, name) && !slices.Contains(referenced, strings.TrimSuffix(name, fileSuffix)) {
			return fmt.Errorf("the environment variable %q is not a setting; %s", name, suggest(name, known))
		}
	}
	return nil
}

// fromFile reads the file that NAME_FILE names. The path stays out of errors: it may be the secret, set in the wrong variable.
func (e environment) fromFile(name string) (string, error) {
	variable := name + fileSuffix
	if e.values[name] != "" {
		return "", fmt.Errorf("both %s and %s are set; keep one", name, variable)
	}
	content, err := readText(e.values[variable])
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = fmt.Errorf("cannot read the file that it names: %w", failed.Err)
	}
	text := strings.TrimSpace(string(content))
	if err == nil && text == "" {
		err = errors.New("the file is empty")
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", variable, err)
	}
	return text, nil
}

// unexpanded is a word that names a variable in a way that nothing has replaced.
var unexpanded = regexp.MustCompile(`(?:^|[\s:=,/])(?:\$([A-Za-z_]\w*)|\$\((\w+)\)|%(\w+)%)(?:$|[\s@,/])`)

// checkExpanded refuses a variable's name where its value was meant: anyone could guess such a key.
func (e environment) checkExpanded(text string) error {
	for _, match := range unexpanded.FindAllStringSubmatch(text, -1) {
		// A random secret can begin with a dollar, but is hardly all capitals then.
		if name := match[1] + match[2] + match[3]; e.values[name] != "" {
			return fmt.Errorf("this is the name of a variable, and not its value; in the file, write ${%s}", name)
		} else if name == strings.ToUpper(name) && match[3] == "" {
			return fmt.Errorf("this looks like the name of a variable, and not its value; in the file, write ${%.24s}", name)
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
		value, failure := e.values[name], error(nil)
		if value == "" && e.values[name+fileSuffix] == "" {
			failure = fmt.Errorf("the environment variable %s is not set", name)
		} else if value == "" {
			value, failure = e.fromFile(name)
		}
		err = cmp.Or(err, failure)
		return value
	})
	return expanded, err
}
