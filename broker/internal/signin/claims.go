package signin

import (
	"encoding/base64"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/protocol"
)

// claims are those of an ID token, or of userinfo.
type claims map[string]json.RawMessage

func (c claims) text(name string) (text string) {
	_ = json.Unmarshal(c[name], &text) // anything else counts as absent
	return protocol.Clip(text, maxClaim)
}

// flag reads a switch, which some providers send as text. Whatever is there and is not true counts as false.
func (c claims) flag(name string) (on, found bool) {
	return string(c[name]) == "true" || c.text(name) == "true", c.find(name) != nil
}

// find returns nil for a claim that is absent or null. Dots in the path lead into objects. A name may have dots of its
// own, as client IDs and URLs do, so each is tried as the end of one, the last first.
func (c claims) find(path string) json.RawMessage {
	if raw := c[path]; raw != nil && string(raw) != "null" {
		return raw
	}
	for end := strings.LastIndexByte(path, '.'); end > 0; end = strings.LastIndexByte(path[:end], '.') {
		if raw := objectIn(c[path[:end]]).find(path[end+1:]); raw != nil {
			return raw
		}
	}
	return nil
}

func (c claims) keys() []string { return slices.Sorted(maps.Keys(c)) }

// objectIn returns nil for anything but an object.
func objectIn(raw json.RawMessage) (object claims) {
	_ = json.Unmarshal(raw, &object)
	return object
}

// namesIn takes one text, those in a list, or the keys of an object whose values are objects, as Zitadel's roles are.
func namesIn(raw json.RawMessage) (names []string) {
	object := objectIn(raw)
	for _, key := range object.keys() {
		if objectIn(object[key]) != nil || string(object[key]) == "true" {
			names = append(names, key)
		}
	}
	var entries []json.RawMessage
	if json.Unmarshal(raw, &entries) != nil {
		entries = []json.RawMessage{raw}
	}
	for _, entry := range entries {
		var name string
		if json.Unmarshal(entry, &name) == nil && name != "" {
			names = append(names, name)
		}
	}
	return names
}

// unverifiedClaims reads what may be a JWT. They serve to explain a refusal, and never to grant.
func unverifiedClaims(token string) claims {
	_, rest, _ := strings.Cut(token, ".")
	payload, _, _ := strings.Cut(rest, ".")
	decoded, _ := base64.RawURLEncoding.DecodeString(payload) // an opaque token has none
	return objectIn(decoded)
}
