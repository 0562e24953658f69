package hosts

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestABrokerWithoutItsMasterKeySaysSoAndIsNotRestarted(t *testing.T) {
	t.Parallel()
	p := meshtest.NewBroker(t, "").Start()
	p.Kill()
	file := filepath.Join(p.Folder, "state", "master.key")
	good := read(t, file)
	for _, yaml := range []string{"", "master_key_file: " + file} {
		p.Configure(yaml)
		for words, text := range map[string]string{"holds another key": strings.Repeat("A", 43), "32 bytes in base64": "short", file: ""} {
			if meshtest.Must(t, os.WriteFile(file, []byte(text), 0o600)); text == "" {
				meshtest.Must(t, os.Remove(file))
			}
			result := meshtest.Run(t, "", "qmesh-broker", "--config", p.ConfigFile())
			meshtest.Contains(t, result.Stderr, words, file)
			meshtest.Equal(t, "the exit status after "+result.Stderr, result.Status, 78)
		}
	}
	meshtest.Must(t, os.WriteFile(file, good, 0o600))
	p.Start()
}
