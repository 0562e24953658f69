package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"

	"github.com/spf13/viper"

	"github.com/qmesh/qmesh/protocol"
)

// readSecret fills a secret from the file that its twin names, or else from the systemd credential of its name.
func readSecret(v *viper.Viper, s setting) error {
	twin := s.key + fileSuffix
	path := strings.TrimSpace(v.GetString(twin))
	given := len(v.GetStringSlice(s.key)) > 0
	if folder := os.Getenv("CREDENTIALS_DIRECTORY"); path == "" && !given && folder != "" {
		if _, err := os.Stat(filepath.Join(folder, s.key)); err == nil {
			path = filepath.Join(folder, s.key)
		}
	}
	if path == "" {
		return nil
	}
	if given {
		return fmt.Errorf("%s: %s is set too; keep one", twin, s.key)
	}
	text, err := ReadText(path)
	if err != nil {
		return fmt.Errorf("%s: %w", twin, err)
	}
	lines := protocol.TokenLines(string(text))
	switch {
	case s.kind.Kind() == reflect.Slice:
		v.Set(s.key, lines)
	case len(lines) == 1:
		v.Set(s.key, lines[0])
	default:
		return fmt.Errorf("%s: %s must hold one line that is no # comment, and has %d", twin, path, len(lines))
	}
	return nil
}
