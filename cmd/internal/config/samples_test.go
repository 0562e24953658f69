package config_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/config"
	"github.com/qmesh/qmesh/cmd/internal/daemon"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/sidecar"
)

// In a sample, a setting follows its # at once, prose after one space, and an example after three.
var (
	shownSetting = regexp.MustCompile(`(?m)^#([a-z_]+:.*|(?:  )+[a-z_]+:.*)$`)
	shownExample = regexp.MustCompile(`(?m)^#   ((?:  )*\S.*)$`)
)

func TestSamplesAreInStepWithTheSettings(t *testing.T) {
	t.Parallel()
	t.Run("broker", func(t *testing.T) { checkSample(t, "broker.yaml", broker.DefaultConfig) })
	t.Run("sidecar", func(t *testing.T) { checkSample(t, "sidecar.yaml", sidecar.DefaultConfig) })
}

func checkSample[C daemon.Config](t *testing.T, name string, defaults func() C) {
	sample, err := os.ReadFile("../../../configs/" + name)
	meshtest.Must(t, err)
	extract := func(pattern *regexp.Regexp) (text string) {
		for _, match := range pattern.FindAllStringSubmatch(string(sample), -1) {
			text += match[1] + "\n"
		}
		return text
	}
	want := daemon.Settings[C]{Own: defaults(), Logging: daemon.Logging{Format: "text", Level: "info"}}
	changes := func(text string) []string {
		got := want
		meshtest.Must(t, config.Load(config.Source{File: save(t, text), EnvPrefix: "QMESH_SAMPLE"}, &got))
		meshtest.Must(t, got.Own.Validate())
		return config.Changed(want, got)
	}
	meshtest.Equal(t, "what the sample changes as it is", changes(string(sample)), nil)
	meshtest.Equal(t, "the settings shown at another value than their default", changes(extract(shownSetting)), nil)
	// A secret in a sample is known to all, so it is one that must be replaced.
	examples := strings.ReplaceAll(extract(shownExample), "whsec_...", "whsec_"+strings.Repeat("A", 32))
	if len(changes(examples)) == 0 {
		t.Error("the examples set nothing")
	}

	var shown, path []string
	for line := range strings.Lines(extract(shownSetting)) {
		key, _, _ := strings.Cut(line, ":")
		path = path[:strings.Count(key, "  ")]
		shown = slices.DeleteFunc(shown, func(section string) bool { return section == strings.Join(path, ".") })
		path = append(path, strings.TrimSpace(key))
		shown = append(shown, strings.Join(path, "."))
	}
	keys := config.Keys[daemon.Settings[C]]()
	meshtest.Equal(t, "the keys shown", slices.Sorted(slices.Values(shown)), slices.Sorted(slices.Values(keys)))
}
