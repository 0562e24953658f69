package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/qmesh/qmesh/protocol"
)

// maxNodes bounds what a file may expand to through aliases.
const maxNodes = 500_000

var (
	tabIndent     = regexp.MustCompile(`(?m)^ *\t[ \t]*([^\s#][^\s:]{0,40})(:?)`)
	blankWithTabs = regexp.MustCompile(`(?m)^[ \t]+(#.*)?$`)
	anchorName    = regexp.MustCompile(`anchor '.*'`)
)

// readFile returns the file as YAML that viper reads without a guess: known keys in lower case, and every value text.
func readFile(path string, kind reflect.Type, long longSpans) ([]byte, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	// Pasting from a web page or a chat brings no-break spaces.
	text = blankWithTabs.ReplaceAll(bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")), nil)
	var document, another yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	switch err := decoder.Decode(&document); {
	case errors.Is(err, io.EOF):
		return nil, nil
	case err != nil:
		return nil, syntaxError(path, text, err)
	}
	if err := decoder.Decode(&another); !errors.Is(err, io.EOF) && (err != nil || another.Content[0].Tag != "!!null") {
		return nil, fmt.Errorf("%s: more follows the first YAML document; remove the --- line", path)
	}
	c := cleaner{path: path, long: long}
	clean := c.value(document.Content[0], "", kind)
	if c.faults != nil || clean == nil {
		return nil, errors.Join(c.faults...)
	}
	return yaml.Marshal(clean)
}

func syntaxError(path string, text []byte, err error) error {
	if at := tabIndent.FindSubmatchIndex(text); at != nil {
		what := "the line"
		if at[5] > at[4] {
			what = string(text[at[2]:at[3]]) + ": the line"
		}
		return fmt.Errorf("%s:%d: %s is indented with a tab; use spaces", path, 1+bytes.Count(text[:at[0]], []byte("\n")), what)
	}
	if before, _, fenced := bytes.Cut(append([]byte("\n"), text...), []byte("\n```")); fenced {
		return fmt.Errorf("%s:%d: the ``` line is Markdown, not YAML; remove it", path, 1+bytes.Count(before, []byte("\n")))
	}
	cause := anchorName.ReplaceAllString(strings.TrimPrefix(err.Error(), "yaml: "), "anchor") // its name may be a token
	return fmt.Errorf("%s: %s; check the indentation, and put quotes around a value that has any of @:#[{*&! in it", path, cause)
}

// cleaner walks a file beside the type that it must fit.
type cleaner struct {
	path   string
	long   longSpans
	nodes  int
	faults []error
}

func (c *cleaner) refuse(node *yaml.Node, key, format string, args ...any) *yaml.Node {
	const most = 20
	if key != "" {
		key += ": "
	}
	if len(c.faults) < most {
		c.faults = append(c.faults, fmt.Errorf("%s:%d: %s%s", c.path, node.Line, key, fmt.Sprintf(format, args...)))
	}
	return nil
}

// value returns nil for one that is empty, and so leaves its default.
func (c *cleaner) value(node *yaml.Node, key string, kind reflect.Type) *yaml.Node {
	c.nodes++
	if c.nodes > maxNodes {
		return c.refuse(node, key, "the file has more than %d values", maxNodes)
	}
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	scalar := node.Kind == yaml.ScalarNode
	switch {
	case scalar && (!strings.HasPrefix(node.Tag, "!!") || node.Anchor != "" && node.Value == ""):
		return c.refuse(node, key, "put quotes around a value that starts with ! or &")
	case scalar && kind == reflect.TypeFor[protocol.Selector]() && (node.Tag == "!!null" || strings.TrimSpace(node.Value) == ""):
		return c.refuse(node, key, "the selector is empty; for every machine, leave the key out")
	case scalar && (node.Tag == "!!null" || strings.TrimSpace(node.Value) == ""):
		return nil
	case kind.Kind() == reflect.Struct:
		return c.mapping(node, key, kind)
	case kind.Kind() == reflect.Slice:
		return c.list(node, key, kind.Elem())
	case !scalar:
		return c.refuse(node, key, "it takes one value; put quotes around one that starts with [ or {, or ends in a colon")
	case strings.ContainsAny(node.Value, "“”‘’"):
		return c.refuse(node, key, `it has typographic quotes; use plain ones: "`)
	}
	if _, err := parse(node.Value, c.long.kind(key, kind)); err != nil {
		return c.refuse(node, key, "%v", err)
	}
	return text(node.Value)
}

func (c *cleaner) list(node *yaml.Node, key string, element reflect.Type) *yaml.Node {
	entries := node.Content
	switch {
	case node.Kind == yaml.ScalarNode && element.Kind() != reflect.Struct:
		entries = []*yaml.Node{node}
	case node.Kind != yaml.SequenceNode:
		return c.refuse(node, key, `it takes a list; start each entry with "- "`)
	}
	clean := &yaml.Node{Kind: yaml.SequenceNode}
	for _, entry := range entries {
		if value := c.value(entry, key, element); value != nil {
			clean.Content = append(clean.Content, value)
		} else if c.faults == nil {
			c.refuse(entry, key, "an entry is empty")
		}
	}
	return clean
}

func (c *cleaner) mapping(node *yaml.Node, parent string, kind reflect.Type) *yaml.Node {
	known := fields(kind)
	for _, s := range known {
		if s.secret {
			known = append(known, setting{key: s.key + fileSuffix, kind: reflect.TypeFor[string]()})
		}
	}
	if node.Kind != yaml.MappingNode {
		return c.refuse(node, parent, `it takes keys with values, such as "%s: ..." with a space after the colon`, known[0].key)
	}
	clean, seen := &yaml.Node{Kind: yaml.MappingNode}, make(map[string]bool)
	for pair := range slices.Chunk(node.Content, 2) {
		name := strings.ToLower(strings.TrimSpace(pair[0].Value))
		key := strings.TrimPrefix(parent+"."+name, ".")
		at := slices.IndexFunc(known, func(s setting) bool { return s.key == name })
		switch {
		case at < 0:
			typed, _, _ := strings.Cut(pair[0].Value, ":") // a secret may follow, with no space before it
			c.refuse(pair[0], parent, "there is no key %.40q; %s", typed, suggest(name, known))
		case seen[name]:
			c.refuse(pair[0], key, "it is set twice; keep one")
		default:
			if value := c.value(pair[1], key, known[at].kind); value != nil {
				clean.Content = append(clean.Content, text(name), value)
			}
		}
		seen[name] = true
	}
	return clean
}

func text(value string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Style: yaml.DoubleQuotedStyle, Value: value}
}
