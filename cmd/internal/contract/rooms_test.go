package contract

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

const rooms = module + "sidecar/internal/"

// floors are the sidecar's packages from the bottom up. Each may import only those on a lower floor, so none imports the
// doctor. What a package may not link although it stands lower is in importRules.
var floors = [][]string{
	{"state", "pace", "hostnet", "metrics", "places", "envelope", "access"},
	{"identity", "apps", "health", "accounts"},
	{"session", "dial", "devices"},
	{"uplink"},
	{"calls"},
	{"vault", "events"},
	{"doctor"},
}

func floorOf(path string) int {
	room, _, _ := strings.Cut(strings.TrimPrefix(path, rooms), "/")
	return slices.IndexFunc(floors, func(floor []string) bool { return slices.Contains(floor, room) })
}

func TestTheSidecarsPackagesImportOnlyThoseBelow(t *testing.T) {
	t.Parallel()
	listing, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, rooms+"...").Output()
	meshtest.Must(t, err)
	meshtest.Contains(t, string(listing), rooms+"doctor ")
	for line := range strings.Lines(string(listing)) {
		paths := strings.Fields(line)
		own := floorOf(paths[0])
		if own < 0 {
			t.Errorf("%s needs a floor, here and in docs/architecture.md", paths[0])
			continue
		}
		for _, imported := range paths[1:] {
			if strings.HasPrefix(imported, rooms) && floorOf(imported) >= own {
				t.Errorf("%s imports %s, which is not below it", paths[0], imported)
			}
		}
	}
}

// Every exported name is in the record and none may leave it, so a count shows a new one.
func TestThePlumbingExportsNoMore(t *testing.T) {
	t.Parallel()
	text, err := os.ReadFile(record)
	meshtest.Must(t, err)
	const continueWait = 2 // http1's Request.ContinueWait and its default, which are all that has come since 0428f09
	for name, limit := range map[string]int{"crew": 4, "flat": 19, "host": 27, "http1": 60 + continueWait, "meter": 13} {
		if names := strings.Count(string(text), "\nprotocol/"+name+": "); names != limit {
			t.Errorf("protocol/%s exports %d names, and must keep to its %d; put new plumbing in an internal package", name, names, limit)
		}
	}
}
