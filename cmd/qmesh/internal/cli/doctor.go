package cli

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (c *cli) doctor() *cobra.Command {
	return c.withJSON(c.command("doctor", "Check this machine's way into the mesh, and say what to do", "  qmesh doctor",
		func(ctx context.Context, _ []string) error {
			client := c.sidecar()
			diagnosis, err := api.Get[localapi.Diagnosis](ctx, client, "/v1/doctor")
			diagnosis.Checks = append([]localapi.Check{checkSocket(client.Socket, err)}, diagnosis.Checks...)
			if c.json {
				err = printJSON(c, diagnosis)
			} else {
				err = c.printDiagnosis(diagnosis.Checks)
			}
			failed := 0
			for _, check := range diagnosis.Checks {
				if check.Verdict == localapi.Fail {
					failed++
				}
			}
			if failed > 0 {
				return fmt.Errorf("%d of %d checks failed", failed, len(diagnosis.Checks))
			}
			return err
		}))
}

func checkSocket(path string, asking error) localapi.Check {
	if asking != nil {
		failure := protocol.AsError(asking)
		return localapi.Check{Name: "socket", Verdict: localapi.Fail, Detail: failure.Message, Hint: failure.Hint}
	}
	check := localapi.Check{Name: "socket", Verdict: localapi.Pass, Detail: path + " answers"}
	if info, err := os.Stat(path); err == nil {
		if check.Detail += fmt.Sprintf(", and has the mode %04o", info.Mode().Perm()); info.Mode().Perm()&0o002 != 0 {
			check.Verdict, check.Hint = localapi.Warning, "every local user can make calls; unless that is meant, run: sudo chmod 0660 "+path
		}
	}
	return check
}

func (c *cli) printDiagnosis(checks []localapi.Check) error {
	var rows [][]string
	for _, check := range checks {
		verdict, text := string(check.Verdict), check.Detail
		if check.Hint != "" {
			verdict, text = strings.ToUpper(verdict), text+" -> "+check.Hint
		}
		rows = append(rows, []string{verdict, check.Name, text})
	}
	return c.table(rows)
}
