package server

import (
	"errors"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestBadJSONIsRefusedWithItsLineAndCause(t *testing.T) {
	t.Parallel()
	for body, want := range map[string]string{
		"{\n\"type\": \"a\",\n}":        "line 3: remove the comma before }",
		"{\n// a note\n}":               "line 2: JSON has no comments",
		"```json\n{}\n```":              "line 1: the ``` line is Markdown",
		"{'type': 'a'}":                 "double quotes",
		"{\"type\": “a”}":               "double quotes",
		"{\"type\": \"a\"\n\"name\": 1": "line 2: invalid character",
	} {
		if _, err := DecodeJSON[localapi.Device]([]byte(body)); !errors.Is(err, protocol.InvalidRequest) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", body, err)
		}
	}
}
