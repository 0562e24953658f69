// Package webhook posts the broker's events to receivers, signed by the Standard Webhooks specification. A receiver's URL often
// holds a secret, so no error or log line here has any part of it.
package webhook

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/qmesh/qmesh/broker/internal/events"
	"github.com/qmesh/qmesh/protocol"
)

const (
	maxHooks = 16
	maxURL   = 2048

	// The form and the sizes of a secret are the specification's.
	secretPrefix         = "whsec_"
	minSecret, maxSecret = 24, 64
)

// Hook is one receiver.
type Hook struct {
	number int    // its place in the config, from 1, which names it to people
	id     string // names its queue, and outlives a change of its place, secret or events
	url    *url.URL
	signer *standardwebhooks.Webhook
	types  []events.Type // empty for all
}

// Hooks are those of a config.
type Hooks []Hook

// Add checks one more. An error starts with the key of the setting.
func (hooks *Hooks) Add(address, secret string, types []string) (err error) {
	if len(*hooks) == maxHooks {
		return fmt.Errorf("a broker has at most %d webhooks", maxHooks)
	}
	h := Hook{number: len(*hooks) + 1}
	if h.url, err = parseURL(address); err != nil {
		return fmt.Errorf("url: %w", err)
	}
	if h.signer, err = parseSecret(secret); err != nil {
		return fmt.Errorf("secret: %w", err)
	}
	if h.types, err = parseTypes(types); err != nil {
		return fmt.Errorf("events: %w", err)
	}
	for twins := 0; h.id == "" || hooks.has(h.id); twins++ { // one URL may be listed twice
		sum := sha256.Sum256([]byte(strconv.Itoa(twins) + " " + address))
		h.id = hex.EncodeToString(sum[:8])
	}
	*hooks = append(*hooks, h)
	return nil
}

func (hooks *Hooks) has(id string) bool {
	return slices.ContainsFunc(*hooks, func(h Hook) bool { return h.id == id })
}

func parseURL(text string) (*url.URL, error) {
	if len(text) > maxURL {
		return nil, fmt.Errorf("it has at most %d bytes", maxURL)
	}
	parsed, err := url.Parse(text)
	if err != nil || parsed.Scheme != "https" && parsed.Scheme != "http" || parsed.Hostname() == "" || strings.Contains(text, " ") {
		return nil, errors.New("it must be a URL that starts with https:// or http://, and has no space")
	}
	if port, err := strconv.ParseUint(parsed.Port(), 10, 16); parsed.Port() != "" && (err != nil || port == 0) {
		return nil, errors.New("its port must be from 1 to 65535")
	}
	return parsed, nil
}

func parseSecret(text string) (*standardwebhooks.Webhook, error) {
	encoded, marked := strings.CutPrefix(text, secretPrefix)
	key, err := base64.StdEncoding.DecodeString(encoded)
	if !marked || err != nil || len(key) < minSecret || len(key) > maxSecret {
		return nil, fmt.Errorf("it must be %s and then %d to %d bytes in base64; make one with: echo %[1]s$(openssl rand -base64 32)",
			secretPrefix, minSecret, maxSecret)
	}
	return standardwebhooks.NewWebhookRaw(key)
}

func parseTypes(names []string) (types []events.Type, err error) {
	for _, name := range names {
		kind := events.Type(strings.ToLower(name))
		if !slices.Contains(events.Types(), kind) {
			return nil, fmt.Errorf("there is no event %q; leave the key out for all, or pick from %v", protocol.Clip(name, 40), events.Types())
		}
		types = append(types, kind)
	}
	return types, nil
}

func (h Hook) wants(kind events.Type) bool {
	return len(h.types) == 0 || slices.Contains(h.types, kind)
}
