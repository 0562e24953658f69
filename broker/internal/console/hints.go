package console

import (
	"regexp"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/web"
	"github.com/qmesh/qmesh/localapi"
)

// hints take the place of those of the admin API that have such a part, and so are meant for the command line.
var hints = []struct{ part, hint string }{
	{"--replace", "if this is its new host, tick the box that replaces the old one, which shuts that out"},
	{"qmesh admin user roles", "an admin can give you another role, under Operators"},
	{"qmesh admin break-glass set NAME unlocks", "repeated failures lock it for a while, or until its password is set again on the hub"},
	{"revoke some", "revoke some that are no longer needed"},
	{"qmesh admin secret remove", "put it again from a machine that may replace it; if none may, remove it here first"},
	{"--max-uses", "choose when it ends, or the most machines that it lets in"},
	{"with qmesh admin invite", "give it to one machine at a time, by an invite or when you approve it"},
	{"qmesh admin machine rename", "to call that off, give that machine its present name again"},
	{"upgrade every broker first", "upgrade every broker first; Brokers shows their versions"},
	{"--where SELECTOR", "change the machine's labels, or the secret's selector"},
	{"run: qmesh admin", "the list shows what there is now"},
	{"from: qmesh admin", "the list shows what there is now"},
}

// unclaimed is how the admin API refuses an operator. In the console nobody claims a role: all of them serve.
var unclaimed = regexp.MustCompile(`^operator .* claims no role that may submit "([^"]+)"$`)

// explain returns a fault as a page shows it.
func (r *request) explain(err error) *localapi.Error {
	fault := *web.Public(err, r.Logger)
	if match := unclaimed.FindStringSubmatch(fault.Message); match != nil {
		fault.Message = lacking(match[1])
	}
	for _, h := range hints {
		if strings.Contains(fault.Hint, h.part) {
			fault.Hint = h.hint
			break
		}
	}
	return &fault
}

func lacking(right string) string { return "your roles lack the right " + right }
