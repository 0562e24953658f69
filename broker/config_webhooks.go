package broker

import (
	"fmt"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/webhook"
)

// Webhook is a receiver of the broker's events.
type Webhook struct {
	URL     string `config:"url"`
	URLFile string `config:"url_file"`
	// Secret signs each request. It is "whsec_", and then 24 to 64 bytes in base64.
	Secret     string `config:"secret"`
	SecretFile string `config:"secret_file"`
	// Events names the types that it is sent. None means all.
	Events []string `config:"events"`
}

func (c Config) webhooks() (hooks webhook.Hooks, err error) {
	for i, w := range c.Webhooks {
		if err := w.addTo(&hooks); err != nil {
			return nil, fmt.Errorf("webhook %d: %w", i+1, err)
		}
	}
	return hooks, nil
}

func (w Webhook) addTo(hooks *webhook.Hooks) error {
	url, err := valueOrFile("url", w.URL, w.URLFile)
	if err != nil {
		return err
	}
	secret, err := valueOrFile("secret", w.Secret, w.SecretFile)
	if err != nil {
		return err
	}
	return hooks.Add(url, secret, w.Events)
}

func valueOrFile(key, value, path string) (string, error) {
	if path == "" {
		return value, nil
	}
	if value != "" {
		return "", fmt.Errorf("%s_file: %[1]s is set too; keep one", key)
	}
	if strings.HasPrefix(path, "whsec_") || strings.Contains(path, "://") { // the error of opening it would show it
		return "", fmt.Errorf("%s_file: it takes the path of a file; put the value itself under %[1]s", key)
	}
	value, err := readSecret(path)
	if err != nil {
		return "", fmt.Errorf("%s_file: %w", key, err)
	}
	return value, nil
}
