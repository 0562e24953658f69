// Package operations tests what operators work with: metrics, logs, the audit log, backups and the doctor.
package operations

import (
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

func TestMain(m *testing.M) { meshtest.Main(m) }
