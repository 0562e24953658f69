package broker

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/qmesh/qmesh/protocol/keyring"
)

// Warnings returns a line for each setting that works and is seldom meant, which starts with its key.
func (c Config) Warnings() (warnings []string) {
	const inDays = "for a long time, write days, such as 90d"
	if time.Duration(c.AuditRetention) < day {
		warnings = append(warnings, fmt.Sprintf("audit_retention: %v is very short, and every older event is deleted for good; %s", c.AuditRetention, inDays))
	}
	if time.Duration(c.CertLifetime) < time.Hour {
		warnings = append(warnings, fmt.Sprintf("cert_lifetime: %v is very short, and a machine that is off for that long needs approval again; %s", c.CertLifetime, inDays))
	}
	submitsCall := func(pattern string) bool {
		return !strings.HasPrefix(pattern, string(keyring.Logs)) && !strings.HasPrefix(pattern, string(keyring.Secrets))
	}
	for _, role := range c.Roles {
		if role.To != "" && !slices.ContainsFunc(role.Submit, submitsCall) {
			warnings = append(warnings, fmt.Sprintf(`roles: "to" limits nothing in the role %s, which submits no calls; `+
				`it says whom a role may call, so put it on the callers' roles`, role.Name))
		}
	}
	if cmp.Or(c.Hostname, ownHostname()) == "" {
		warnings = append(warnings, c.hostnameWarning())
	}
	return warnings
}
