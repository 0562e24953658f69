// Package config loads a daemon's settings from a YAML file and the environment into a struct with `config` tags.
// It forgives how a file was saved, and refuses by name whatever it would have to guess.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"strings"

	"github.com/go-viper/mapstructure/v2"
	"github.com/spf13/viper"

	"github.com/qmesh/qmesh/protocol"
)

const maxFileSize = 4 << 20

// Source says where settings come from. The environment outranks the file.
type Source struct {
	File      string // may be empty
	EnvPrefix string // such as QMESH_BROKER
}

// Load changes the settings that the source gives, and leaves the rest at their defaults.
func Load[T any](source Source, settings *T) error {
	v := viper.New()
	v.SetConfigType("yaml")
	long := longSpansOf(*settings)
	if source.File != "" {
		clean, err := readFile(source.File, reflect.TypeFor[T](), long)
		if err != nil {
			return err
		}
		if err := v.ReadConfig(bytes.NewReader(clean)); err != nil {
			return fmt.Errorf("%s: %w", source.File, err)
		}
	}
	for _, s := range leaves(reflect.TypeFor[T](), "") {
		s.kind = long.kind(s.key, s.kind)
		if err := source.bind(v, s); err != nil {
			return err
		}
	}
	err := v.Unmarshal(settings, viper.DecodeHook(mapstructure.DecodeHookFuncValue(decodeText)), func(c *mapstructure.DecoderConfig) {
		c.TagName, c.WeaklyTypedInput, c.ZeroFields = tagName, false, true
	})
	for _, s := range leaves(reflect.TypeFor[T](), "") {
		if err == nil && s.nonzero && v.IsSet(s.key) && reflect.ValueOf(*settings).FieldByIndex(s.index).IsZero() {
			err = source.Blame(fmt.Errorf("%s: it must be more than 0", s.key))
		}
	}
	return err
}

func (source Source) variable(key string) string {
	return source.EnvPrefix + "_" + strings.ToUpper(strings.ReplaceAll(key, ".", "_"))
}

func (source Source) bind(v *viper.Viper, s setting) error {
	if s.isRecords() {
		return nil
	}
	name := source.variable(s.key)
	if text := fromEnvironment(name); text != "" {
		if _, err := parse(text, s.kind); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		v.Set(s.key, text)
	}
	if !s.secret {
		return nil
	}
	if twin := source.variable(s.key + fileSuffix); isSet(twin) {
		v.Set(s.key+fileSuffix, fromEnvironment(twin))
	}
	// The environment outranks the file in either form of a secret.
	switch direct, twin := isSet(name), isSet(source.variable(s.key+fileSuffix)); {
	case direct && !twin:
		return nil
	case twin && !direct:
		v.Set(s.key, "")
	}
	if err := readSecret(v, s); err != nil {
		return source.Blame(err)
	}
	return nil
}

// Blame puts the source's name before each line of an error about its settings.
func (source Source) Blame(err error) error {
	if err == nil {
		return nil
	}
	var blamed []error
	for line := range strings.Lines(err.Error()) {
		key, _, _ := strings.Cut(line, ":")
		origin := source.File
		if name := source.variable(key); origin == "" || isSet(name) {
			origin = name
		}
		blamed = append(blamed, fmt.Errorf("%s: %s", origin, strings.TrimSpace(line)))
	}
	return errors.Join(blamed...)
}

// ReadText reads a small file that a person saved.
func ReadText(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	saved, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(saved) > maxFileSize {
		return nil, fmt.Errorf("%s: the file is larger than %v", path, protocol.Size(maxFileSize))
	}
	text, err := protocol.DecodeText(saved)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}
