package config

import (
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

const (
	tagName    = "config"
	fileSuffix = "_file"
)

// setting is one field of a settings struct.
type setting struct {
	key    string
	kind   reflect.Type
	index  []int
	secret bool // it has a twin that names a file
	// nonzero marks one whose zero stands for its default in Go, for programs that are older than the setting. A person
	// who writes 0 means something else.
	nonzero bool
}

// isRecords reports whether it is a list of structs, which no variable can hold.
func (s setting) isRecords() bool {
	return s.kind.Kind() == reflect.Slice && s.kind.Elem().Kind() == reflect.Struct
}

// longSpans are the keys of the durations that people count in days, and so may write in months.
type longSpans map[string]bool

// longSpansOf goes by the defaults, so that a new setting needs no mark.
func longSpansOf[T any](defaults T) longSpans {
	long := make(longSpans)
	for _, s := range leaves(reflect.TypeFor[T](), "") {
		span, _ := reflect.TypeAssert[protocol.Duration](reflect.ValueOf(defaults).FieldByIndex(s.index))
		long[s.key] = time.Duration(span) > time.Hour
	}
	return long
}

// kind returns the type that a setting's text must fit.
func (l longSpans) kind(key string, declared reflect.Type) reflect.Type {
	if l[key] {
		return reflect.TypeFor[protocol.LongDuration]()
	}
	return declared
}

// fields returns the settings directly in a struct, with those of squashed fields among them.
func fields(kind reflect.Type) []setting {
	var found []setting
	for field := range kind.Fields() {
		key, option, _ := strings.Cut(field.Tag.Get(tagName), ",")
		if option != "squash" {
			found = append(found, setting{key: key, kind: field.Type, index: field.Index, secret: option == "secret", nonzero: option == "nonzero"})
			continue
		}
		for _, inner := range fields(field.Type) {
			inner.index = slices.Concat(field.Index, inner.index)
			found = append(found, inner)
		}
	}
	return found
}

// leaves returns the settings of a struct and of the structs in it, under dotted keys.
func leaves(kind reflect.Type, prefix string) []setting {
	var found []setting
	for _, s := range fields(kind) {
		s.key = prefix + s.key
		if s.kind.Kind() != reflect.Struct {
			found = append(found, s)
			continue
		}
		for _, inner := range leaves(s.kind, s.key+".") {
			inner.index = slices.Concat(s.index, inner.index)
			found = append(found, inner)
		}
	}
	return found
}

// Keys returns every key that a config may have, with the twins of secrets.
func Keys[T any]() []string {
	var keys []string
	for _, s := range leaves(reflect.TypeFor[T](), "") {
		keys = append(keys, s.key)
		if s.secret {
			keys = append(keys, s.key+fileSuffix)
		}
	}
	return keys
}

// Changed returns the keys in which two sets of settings differ.
func Changed[T any](a, b T) []string {
	var keys []string
	for _, s := range leaves(reflect.TypeFor[T](), "") {
		if !reflect.DeepEqual(reflect.ValueOf(a).FieldByIndex(s.index).Interface(), reflect.ValueOf(b).FieldByIndex(s.index).Interface()) {
			keys = append(keys, s.key)
		}
	}
	return keys
}

// parse turns text into a setting's type. Every value is text until here, so YAML never makes 007 a number.
func parse(text string, kind reflect.Type) (reflect.Value, error) {
	text = strings.TrimSpace(text)
	value := reflect.New(kind)
	if parser, ok := reflect.TypeAssert[encoding.TextUnmarshaler](value); ok {
		return value.Elem(), parser.UnmarshalText([]byte(text))
	}
	value = value.Elem()
	switch kind.Kind() {
	case reflect.Bool:
		yes := slices.Contains([]string{"true", "yes", "on", "1"}, strings.ToLower(text))
		if !yes && !slices.Contains([]string{"false", "no", "off", "0"}, strings.ToLower(text)) {
			return value, fmt.Errorf("%.40q is neither true nor false", text)
		}
		value.SetBool(yes)
	case reflect.Int:
		n, err := strconv.ParseUint(text, 10, 31)
		if err != nil {
			return value, fmt.Errorf("%.40q is not a whole number", text)
		}
		value.SetInt(int64(n))
	case reflect.Slice: // from the environment
		for word := range strings.SplitSeq(text, ",") {
			if word = protocol.Unquote(word); word != "" {
				value = reflect.Append(value, reflect.ValueOf(word))
			}
		}
	default:
		value.SetString(text)
	}
	return value, nil
}

// decodeText is mapstructure's hook.
func decodeText(from, to reflect.Value) (any, error) {
	if from.Kind() != reflect.String {
		return from.Interface(), nil
	}
	value, err := parse(from.String(), to.Type())
	return value.Interface(), err
}
