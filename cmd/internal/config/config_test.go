package config_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/config"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.yaml")
	meshtest.Must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func load[C any](t *testing.T, text string) (settings C, err error) {
	t.Helper()
	err = config.Load(config.Source{File: save(t, text), EnvPrefix: "QMESH_TEST"}, &settings)
	return settings, err
}

func mustLoad[C any](t *testing.T, text string) C {
	t.Helper()
	settings, err := load[C](t, text)
	meshtest.Must(t, err)
	return settings
}

func encoded(t *testing.T, as encoding.Encoding, text string) string {
	t.Helper()
	text, err := as.NewEncoder().String(text)
	meshtest.Must(t, err)
	return text
}

func TestHowAFileWasSavedChangesNothing(t *testing.T) {
	t.Parallel()
	const clean = "name: 007\nbroker: hub:4433\nkeepalive: 5s\nallow_unsealed: true\n" +
		"devices:\n  - name: Front\n    handlers:\n      - message: Print.Label\n"
	want := sidecar.Config{
		Name: "007", Broker: []string{"hub:4433"}, Keepalive: protocol.Duration(5 * time.Second), AllowUnsealed: true,
		Devices: []sidecar.Device{{Name: "Front", Handlers: []sidecar.Handler{{Message: "Print.Label"}}}},
	}
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	crlf := replace("\n", "\r\n")
	for name, text := range map[string]string{
		"clean":            clean,
		"byte-order mark":  "\ufeff" + clean,
		"CRLF":             crlf,
		"CRLF, tab alone":  "\t\r\n" + crlf,
		"CR":               replace("\n", "\r"),
		"UTF-16 LE":        encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), crlf),
		"UTF-16 BE":        encoded(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), clean),
		"no final newline": strings.TrimSpace(clean),
		"trailing spaces":  replace("\n", "  \n"),
		"no-break spaces":  replace(" ", "\u00a0"),
		"padded values":    replace("hub:4433", `" hub:4433\n"`, "5s", "5 S"),
		"block value":      replace("hub:4433", "|\n  hub:4433"),
		"other case":       replace("name", "Name", "keepalive", "KEEPALIVE", "true", "Yes"),
		"document marks":   "---\n" + clean + "---\n",
		"indented comment": "\t# a note\n" + clean,
	} {
		meshtest.Equal(t, name, mustLoad[sidecar.Config](t, text), want)
	}
}

func TestAGuessIsRefusedByName(t *testing.T) {
	t.Parallel()
	for text, parts := range map[string][]string{
		"\nbrocker: hub":               {":2:", `"brocker"`, `did you mean "broker"`},
		"state-dir: /x":                {`did you mean "state_dir"`},
		"colour: red":                  {"the keys here are", "transport"},
		"devices:\n  - nami: a":        {":2:", "devices", `did you mean "name"`},
		"devices:\n\t- name: a":        {":2:", "tab", "spaces"},
		"name: a\n\tkeepalive: 1s":     {":2:", "keepalive", "tab"},
		"keepalive: 10":                {"keepalive", "no unit", "10s"},
		"allow_unsealed: maybe":        {"allow_unsealed", "maybe"},
		"name: a\nName: b":             {":2:", "name", "twice"},
		"# a\n```yaml\nname: a\n```":   {":2:", "Markdown"},
		"name:a":                       {"space after the colon"},
		"name: [a, b]":                 {"name", "one value"},
		"name: “a”":                    {"name", "typographic"},
		"devices: front":               {"devices", "list"},
		"provision_token: !s3cret":     {"provision_token", "quotes"},
		"provision_token: *s3cret":     {"quotes"},
		"provision_token:s3cret: x":    {"provision_token"},
		"broker: [::1]:4433":           {"quotes"},
		"name: a\n---\nname: b":        {"---"},
		"provision_token_file: /no/ne": {"provision_token_file", "/no/ne"},
	} {
		_, err := load[sidecar.Config](t, text)
		if err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Fatalf("%q: got %v", text, err)
		}
		meshtest.Contains(t, err.Error(), append(parts, "config.yaml")...)
	}
}

func TestOnlyAWrittenEmptyListClearsTheRoles(t *testing.T) {
	t.Parallel()
	for text, want := range map[string][]broker.Role{"": nil, "roles:": nil, "roles: []": {}} {
		meshtest.Equal(t, text, mustLoad[broker.Config](t, text).Roles, want)
	}
}

func TestEverySettingComesFromTheEnvironmentAlone(t *testing.T) {
	t.Run("broker", checkEnvironment[broker.Config])
	t.Run("sidecar", checkEnvironment[sidecar.Config])
}

func checkEnvironment[C any](t *testing.T) {
	for _, key := range config.Keys[C]() {
		if key == "roles" || key == "devices" || key == "forwards" || key == "apps" || key == "web.oidc" || key == "webhooks" { // lists of records
			continue
		}
		t.Run(key, func(t *testing.T) {
			for _, value := range []string{save(t, "secret"), " 7s\n", "7"} {
				t.Setenv("QMESH_TEST_"+strings.ToUpper(strings.ReplaceAll(key, ".", "_")), value)
				var zero, got C
				if config.Load(config.Source{EnvPrefix: "QMESH_TEST"}, &got) == nil && len(config.Changed(zero, got)) == 1 {
					return
				}
			}
			t.Setenv("QMESH_TEST_"+strings.ToUpper(strings.ReplaceAll(key, ".", "_")), "true")
			var zero C
			meshtest.Equal(t, "what changed", config.Changed(zero, mustLoad[C](t, "")), []string{key})
		})
	}
}

func TestTheEnvironmentOutranksTheFile(t *testing.T) {
	t.Setenv("QMESH_TEST_BROKER", "a, b:1")
	t.Setenv("QMESH_TEST_NAME", " ")
	t.Setenv("QMESH_TEST_PROVISION_TOKEN", "from the environment")
	t.Setenv("QMESH_TEST_AUTH_TOKEN_FILE", save(t, "from its file"))
	got := mustLoad[sidecar.Config](t, "broker: c\nname: kept\nprovision_token_file: /no/ne\nauth_token: old")
	meshtest.Equal(t, "the settings", got,
		sidecar.Config{Name: "kept", Broker: []string{"a", "b:1"}, ProvisionToken: "from the environment", AuthToken: "from its file"})

	t.Setenv("QMESH_TEST_KEEPALIVE", "10")
	_, err := load[sidecar.Config](t, "")
	meshtest.Contains(t, err.Error(), "QMESH_TEST_KEEPALIVE", "no unit")
}

func TestASecretComesFromItsFile(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"secret", "secret\n", "\ufeff secret \r\n\r\n", encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "secret\r\n")} {
		meshtest.Equal(t, text, mustLoad[sidecar.Config](t, "provision_token_file: "+save(t, text)).ProvisionToken, "secret")
	}
	tokens := mustLoad[broker.Config](t, "provision_tokens_file: "+save(t, "a,b\r\n\r\nc\n")).ProvisionTokens
	meshtest.Equal(t, "the tokens", tokens, []string{"a,b", "c"})
	for text, want := range map[string]string{
		"auth_token_file: " + save(t, "a\nb"):             "one line",
		"auth_token_file: " + save(t, "\n"):               "one line",
		"auth_token: a\nauth_token_file: " + save(t, "a"): "keep one",
	} {
		_, err := load[sidecar.Config](t, text)
		if err == nil {
			t.Fatalf("%q is accepted", text)
		}
		meshtest.Contains(t, err.Error(), "auth_token_file", want)
	}
}
