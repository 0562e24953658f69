package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/qmesh/qmesh/localapi"
)

// showFanOut prints each device's line as it comes: as JSON, unless a person reads it.
func (c *cli) showFanOut(body io.Reader) error {
	var count, bad int
	for results := json.NewDecoder(body); ; count++ {
		var line json.RawMessage
		var result localapi.Result
		err := results.Decode(&line)
		if err == nil {
			err = json.Unmarshal(line, &result)
		}
		if err != nil {
			return fmt.Errorf("the fan-out broke off after %d devices: %w", count, err)
		}
		if c.json || !isTerminal(c.out) {
			err = c.print(printableJSON(string(line)))
		} else if result.Machine != "" {
			err = c.printRow(describeResult(result))
		}
		switch {
		case err != nil:
			return err
		case result.Machine == "" && bad > 0:
			return fmt.Errorf("%d of %d devices failed", bad, count)
		case result.Machine == "" && count == 1:
			c.say("The one device answered.")
			return nil
		case result.Machine == "":
			c.say("All %d devices answered.", count)
			return nil
		case result.Error != nil || result.Status >= http.StatusBadRequest:
			bad++
		}
	}
}

var lineEnds = strings.NewReplacer("\r\n", `\n`, "\n", `\n`, "\t", " ")

func describeResult(r localapi.Result) string {
	outcome := fmt.Sprintf("%d  %s", r.Status, lineEnds.Replace(strings.TrimSpace(string(r.Body))))
	if r.Error != nil {
		outcome = fmt.Sprintf("%s  %s", r.Error.Code, r.Error.Message)
	}
	return fmt.Sprintf("%-24s  %s", r.Machine+":"+r.Device, outcome)
}
