package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxFileSize = 1 << 20
	// invisible are the spaces that come along when text is copied from a web page.
	invisible = "\u00A0\u202F\u200B\uFEFF"
)

// file is the YAML file. Values stay text until a setting parses them, so that
// YAML's guesses (010 is eight, 1e3 is a float) never change a key or a secret.
type file struct {
	path      string
	env       environment
	nodes     map[string]*yaml.Node
	variables []string // the names in ${NAME} references
}

func readFile(path string, table []groupedSetting, env environment) (*file, error) {
	f := &file{path: path, env: env}
	if path == "" {
		return f, nil
	}
	content, err := readText(path)
	if err != nil {
		return nil, fmt.Errorf("--config: %w", err)
	}
	root, err := parseYAML(content)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if root == nil {
		return f, nil
	}
	for _, match := range reference.FindAllSubmatch(content, -1) {
		f.variables = append(f.variables, string(match[1]))
	}
	var names []string
	for _, s := range table {
		if s.name != "config" {
			names = append(names, s.name)
		}
	}
	f.nodes, err = f.fields("settings", root, names)
	return f, err
}

// readText returns UTF-8, whatever byte-order mark the file starts with.
func readText(path string) ([]byte, error) {
	r, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = r.Close() }()
	raw, err := io.ReadAll(io.LimitReader(r, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	content, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	for i, line := range bytes.Split(content, []byte("\n")) {
		if !utf8.Valid(line) || bytes.ContainsAny(line, "\x00\uFFFD") {
			return nil, fmt.Errorf("%s:%d: this is not UTF-8 text; save the file as UTF-8", path, i+1)
		}
	}
	return content, nil
}

// parseYAML returns the only document, or nil for an empty file.
func parseYAML(content []byte) (root *yaml.Node, err error) {
	decoder := yaml.NewDecoder(bytes.NewReader(content))
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil && strings.Contains(err.Error(), "unknown anchor"):
			// The parser's message would quote the value, which may be a secret.
			return nil, errors.New("a value starts with * but names no anchor; put it in quotes")
		case err != nil:
			return nil, fmt.Errorf("not valid YAML (use plain spaces, not tabs or no-break spaces, and quote values that hold punctuation): %s", strings.TrimPrefix(err.Error(), "yaml: "))
		case document.Content[0].Tag == "!!null":
		case root != nil:
			return nil, fmt.Errorf("line %d starts a second YAML document; keep to one", document.Line)
		default:
			root = document.Content[0]
		}
	}
}

func (f *file) has(name string) bool { return f.nodes[name] != nil }

func (f *file) origin(name string, node *yaml.Node) string {
	return fmt.Sprintf("%s:%d: %s", f.path, node.Line, name)
}

type entry struct{ key, value *yaml.Node }

// entries lists a mapping in order, refusing a repeated key.
func (f *file) entries(name string, node *yaml.Node) ([]entry, error) {
	if node.Kind != yaml.MappingNode {
		return nil, fmt.Errorf(`%s: want lines of "key: value"`, f.origin(name, node))
	}
	var entries []entry
	lines := map[string]int{}
	for pair := range slices.Chunk(node.Content, 2) {
		key := pair[0]
		if line, seen := lines[key.Value]; seen {
			return nil, fmt.Errorf("%s: %s is already set on line %d", f.origin(name, key), quoteKey(key.Value), line)
		}
		lines[key.Value] = key.Line
		entries = append(entries, entry{key, resolve(pair[1])})
	}
	return entries, nil
}

// fields indexes a mapping whose keys must all be known. A key set to "" is left out.
func (f *file) fields(name string, node *yaml.Node, known []string) (map[string]*yaml.Node, error) {
	entries, err := f.entries(name, node)
	if err != nil {
		return nil, err
	}
	fields := map[string]*yaml.Node{}
	for _, e := range entries {
		if !slices.Contains(known, e.key.Value) {
			return nil, fmt.Errorf("%s: unknown key %s; %s", f.origin(name, e.key), quoteKey(e.key.Value), suggest(e.key.Value, known))
		}
		if e.value.Tag != "!!str" || e.value.Value != "" {
			fields[e.key.Value] = e.value
		}
	}
	return fields, nil
}

var plainKey = regexp.MustCompile(`^[^:=]{0,64}`)

// quoteKey stops where a mistyped line's value, perhaps a secret, would begin.
func quoteKey(key string) string { return fmt.Sprintf("%q", plainKey.FindString(key)) }

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func (f *file) assign(name string, v value, node *yaml.Node) error {
	if node.Kind != yaml.SequenceNode || !v.list {
		input, err := f.scalar(name, node)
		if err != nil {
			return err
		}
		return assignText(v, f.origin(name, node), input)
	}
	for _, item := range node.Content {
		input, err := f.scalar(name, resolve(item))
		if err != nil {
			return err
		}
		if err := v.assign(f.origin(name, item), input); err != nil {
			return err
		}
	}
	return nil
}

// scalar returns a single value with its ${NAME} references expanded.
func (f *file) scalar(name string, node *yaml.Node) (string, error) {
	origin := f.origin(name, node)
	input := strings.TrimSpace(node.Value)
	first, _ := utf8.DecodeRuneInString(input)
	switch {
	case node.Kind != yaml.ScalarNode:
		return "", fmt.Errorf(`%s: want a single value; put it in quotes if it holds ": " or starts with a bracket`, origin)
	case input == "" || node.Tag == "!!null" || !strings.HasPrefix(node.Tag, "!!"):
		return "", fmt.Errorf("%s: no value; remove the line, or put the value in quotes if it starts with !, # or &, as YAML reserves those", origin)
	case strings.ContainsAny(input, invisible):
		return "", fmt.Errorf("%s: the value holds a no-break or zero-width space; type it again with plain spaces", origin)
	case node.Style == 0 && strings.ContainsRune("“”„‘’«", first):
		return "", fmt.Errorf(`%s: the value is in typographic quotes; use plain " or '`, origin)
	}
	unexpanded := f.env.checkExpanded(input)
	input, err := f.env.expand(input)
	if err = cmp.Or(unexpanded, err); err != nil {
		return "", fmt.Errorf("%s: %w", origin, err)
	}
	return input, nil
}
