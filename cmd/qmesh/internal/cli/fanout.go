package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/qmesh/qmesh/localapi"
)

// showFanOut prints each device's line as it comes: as JSON, unless a person reads it.
func (c *cli) showFanOut(body io.Reader, requireAll bool) error {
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
		case result.Machine == "":
			return c.sumUp(line, count, bad, requireAll)
		case result.Error != nil || result.Status >= http.StatusBadRequest:
			bad++
		}
	}
}

// sumUp says what the last line does. Bad counts the devices that failed or answered with an error.
func (c *cli) sumUp(line json.RawMessage, count, bad int, requireAll bool) error {
	var summary localapi.Summary
	if err := json.Unmarshal(line, &summary); err != nil {
		return err
	}
	if summary.Offline > 0 {
		c.say("%d of %d answered. Offline: %s.", summary.Answered, count+summary.Offline, strings.Join(summary.OfflineMachines, ", "))
	}
	switch {
	case bad > 0:
		return fmt.Errorf("%d of %d devices failed", bad, count)
	case requireAll && summary.OfflineMachines == nil:
		return errors.New("the sidecar or the broker is too old to tell which devices are offline")
	case requireAll && summary.Offline > 0:
		return fmt.Errorf("%s could not be tried", counted(summary.Offline, "device"))
	case summary.Offline > 0:
	case count == 1:
		c.say("The one device answered.")
	default:
		c.say("All %d devices answered.", count)
	}
	return nil
}

var lineEnds = strings.NewReplacer("\r\n", `\n`, "\n", `\n`, "\t", " ")

func describeResult(r localapi.Result) string {
	outcome := fmt.Sprintf("%d  %s", r.Status, lineEnds.Replace(strings.TrimSpace(string(r.Body))))
	if r.Error != nil {
		outcome = fmt.Sprintf("%s  %s", r.Error.Code, r.Error.Message)
	}
	if r.RequestID != "" && r.Error != nil {
		outcome += " (request ID " + r.RequestID + ")"
	}
	return fmt.Sprintf("%-24s  %s", r.Machine+":"+r.Device, outcome)
}
