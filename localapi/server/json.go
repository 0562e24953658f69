package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"strings"
	"unicode/utf8"

	"github.com/qmesh/qmesh/protocol"
)

// DecodeJSON reads a request's body strictly, for the local and the admin API alike. An empty body is the zero value.
// Its error is InvalidRequest, and names the part.
func DecodeJSON[T any](body []byte) (T, error) {
	var value T
	text, err := protocol.DecodeText(body)
	if err != nil {
		return value, protocol.Errorf(protocol.InvalidRequest, "the body is not JSON: %v", err)
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&value)
	if errors.Is(err, io.EOF) {
		return value, nil
	}
	if err == nil && len(bytes.TrimSpace(text[decoder.InputOffset():])) > 0 {
		err = errors.New("more follows the first value")
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		part := "the body"
		if wrong.Field != "" {
			part = `"` + wrong.Field + `"`
		}
		return value, protocol.Errorf(protocol.InvalidRequest, "bad JSON: %s must be %s, not %s", part, jsonKind(wrong.Type), wrong.Value)
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return value, explainSyntax(text, syntax)
	}
	if err != nil {
		return value, protocol.Errorf(protocol.InvalidRequest, "bad JSON: %.200s", strings.TrimPrefix(err.Error(), "json: "))
	}
	return value, nil
}

// explainSyntax names the line, and the habits from other formats that JSON does not allow.
func explainSyntax(text []byte, fault *json.SyntaxError) error {
	at := min(max(int(fault.Offset)-1, 0), len(text))
	before, cause := text[:at], fault.Error()
	switch next, _ := utf8.DecodeRune(text[at:]); {
	case next == '`':
		cause = "the ``` line is Markdown; remove it"
	case next == '/' || next == '#':
		cause = "JSON has no comments"
	case strings.ContainsRune("'“”‘’", next):
		cause = `JSON takes only plain double quotes: "`
	case (next == '}' || next == ']') && bytes.HasSuffix(bytes.TrimSpace(before), []byte(",")):
		cause = "remove the comma before " + string(next)
	}
	return protocol.Errorf(protocol.InvalidRequest, "bad JSON: line %d: %s", 1+bytes.Count(before, []byte("\n")), cause)
}

func jsonKind(t reflect.Type) string {
	switch {
	case t == reflect.TypeFor[protocol.Duration]() || t == reflect.TypeFor[*protocol.Duration]():
		return `a duration such as "30s"`
	case t.Kind() == reflect.Slice:
		return "a list"
	case t.Kind() == reflect.Struct:
		return "an object"
	case t.Kind() == reflect.Bool:
		return "true or false"
	case t.Kind() == reflect.String:
		return "a string"
	}
	return "a number"
}

// EncodeJSON returns a response's body, with a final newline for those who read it in a terminal.
func EncodeJSON[T any](value T) []byte {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		panic(err) // the API's types hold nothing that JSON cannot
	}
	return out.Bytes()
}
