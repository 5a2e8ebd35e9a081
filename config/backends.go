package config

import (
	"errors"
	"fmt"
	"net/textproto"
	"regexp"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
	"golang.org/x/net/http/httpguts"
)

var (
	backendName   = regexp.MustCompile(`^[A-Za-z0-9][\w.-]{0,63}$`)
	methodName    = regexp.MustCompile(`^[A-Za-z]{1,32}$`)
	secondBackend = regexp.MustCompile(`,[\w.-]+=https?://`)
)

// backends reads NAME=URL. It counts as secret because a URL may hold a key.
func backends(field *[]Backend) value {
	return value{placeholder: "NAME=URL", list: true, secret: true, set: func(s string) error {
		name, url, ok := strings.Cut(s, "=")
		if !ok || strings.Contains(name, "://") {
			return errors.New("want NAME=URL, such as openai=https://api.openai.com")
		}
		if secondBackend.MatchString(url) {
			return errors.New("want one NAME=URL at a time")
		}
		return addBackend(field, Backend{Name: strings.TrimSpace(name), URL: strings.TrimSpace(url)})
	}}
}

func methods(field *[]string) value {
	return value{list: true, set: func(s string) error {
		if !methodName.MatchString(s) {
			return errors.New("want an HTTP method, such as GET")
		}
		*field = append(*field, strings.ToUpper(s))
		return nil
	}}
}

func atLeastASecond(field *time.Duration) value {
	v := duration(field)
	set := v.set
	v.set = func(s string) error {
		if err := set(s); err != nil || *field >= time.Second {
			return err
		}
		return errors.New("want a second or more")
	}
	return v
}

func addBackend(all *[]Backend, b Backend) error {
	if !backendName.MatchString(b.Name) {
		return errors.New("want a name of up to 64 letters, digits, dots, hyphens and underscores")
	}
	if slices.ContainsFunc(*all, func(other Backend) bool { return other.Name == b.Name }) {
		return fmt.Errorf("two backends are named %s", b.Name)
	}
	if err := checkBaseURL(b.URL); err != nil {
		return fmt.Errorf("%s: %w", b.Name, err)
	}
	*all = append(*all, b)
	return nil
}

// assignBackends takes a list of NAME=URL, or a mapping from each name to its
// URL or its settings.
func (f *file) assignBackends(command Command, all *[]Backend) error {
	node := f.nodes["backend"]
	if node.Kind != yaml.MappingNode {
		return f.assign("backend", backends(all), node)
	}
	entries, err := f.entries("backend", node)
	if err != nil {
		return err
	}
	for _, e := range entries {
		b := Backend{Name: e.key.Value}
		name := "backend " + quoteKey(b.Name)
		if e.value.Kind == yaml.MappingNode {
			err = f.assignBackend(command, name, e.value, &b)
		} else {
			b.URL, err = f.scalar(name, e.value)
		}
		if err != nil {
			return err
		}
		if err := addBackend(all, b); err != nil {
			return fmt.Errorf("%s: %w", f.origin("backend", e.key), err)
		}
	}
	return nil
}

func (f *file) assignBackend(command Command, name string, node *yaml.Node, b *Backend) error {
	table := append(limitSettings(&b.Limits),
		setting{name: "url", value: text(&b.URL, "")},
		setting{name: "dialect", value: text(&b.Dialect, "")},
		setting{name: "recovery", value: checked(&b.Recovery, "", oneOf("checkpoint", "last-event-id", "restart"))},
		setting{name: "recovery-timeout", value: duration(&b.RecoveryTimeout)},
		setting{name: "cancel-unread", value: atLeastASecond(&b.CancelUnread)},
		setting{name: "methods", value: methods(&b.Methods)},
		setting{name: "forward", value: list(&b.Forward, "", oneOf("user", "jwt"))},
	)
	known := []string{"headers"}
	for _, s := range table {
		known = append(known, s.name)
	}
	fields, err := f.fields(name, node, known)
	if err != nil {
		return err
	}
	for _, s := range table {
		if field := fields[s.name]; field != nil {
			if err := f.assign(name+" "+s.name, s.value, field); err != nil {
				return err
			}
		}
	}
	// A gateway never calls a backend, so it need not be given the provider's keys.
	if headers := fields["headers"]; headers != nil && command&producers != 0 {
		b.Headers, err = f.headers(name+" headers", headers)
	}
	return err
}

func (f *file) headers(name string, node *yaml.Node) (map[string]string, error) {
	entries, err := f.entries(name, node)
	if err != nil {
		return nil, err
	}
	headers := map[string]string{}
	for _, e := range entries {
		header := textproto.CanonicalMIMEHeaderKey(e.key.Value)
		value, err := f.scalar(name+" "+quoteKey(header), e.value)
		switch {
		case err != nil:
			return nil, err
		case !httpguts.ValidHeaderFieldName(header) || !httpguts.ValidHeaderFieldValue(value):
			return nil, fmt.Errorf("%s: %s has a character that HTTP does not allow in a header", f.origin(name, e.key), quoteKey(header))
		case headers[header] != "":
			return nil, fmt.Errorf("%s: %s is set twice", f.origin(name, e.key), quoteKey(header))
		}
		headers[header] = value
	}
	return headers, nil
}
