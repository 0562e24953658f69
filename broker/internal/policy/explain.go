package policy

import (
	"fmt"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
)

// Explain is Decide with a sentence for a person, which names the roles and labels that decide.
func (r *Roles) Explain(sender, receiver Party, claim, message string) (allowed bool, reason string) {
	allowed, reason = r.explainCall(sender, receiver, claim, message)
	if !isStored(message) {
		return allowed, reason
	}
	may := map[bool]string{true: "may", false: "may not"}
	name := keyring.Scope(message)
	reason += fmt.Sprintf(". That is for a call; %s, with %s, %s write to %s", sender.Name, sender.labels(), may[r.MayWrite(sender, name) == nil], name)
	if name.IsLog() {
		reason += fmt.Sprintf(", and %s %s read it", receiver.Name, may[r.Reads(receiver, name)])
	}
	return allowed, reason
}

// ExplainHint names the command that explains a refused call.
func ExplainHint(sender Party, target string, call protocol.Resolve) string {
	hint := fmt.Sprintf("on the broker, run: qmesh admin explain %s %s %s", sender.Name, target, call.Message)
	if call.Role != "" && len(sender.Roles) > 1 {
		hint += " --role " + call.Role
	}
	if call.Where != "" {
		hint += " --where '" + string(call.Where) + "'"
	}
	return hint
}

func (r *Roles) explainCall(sender, receiver Party, claim, message string) (allowed bool, reason string) {
	role, err := r.Decide(sender, receiver, claim, message)
	labels := fmt.Sprintf("%s has %s, and %s has %s", sender.Name, sender.labels(), receiver.Name, receiver.labels())
	switch {
	case err != nil && r.scoped && r.Claim(sender, message) != "" && !r.InScope(sender, receiver, claim, message):
		return false, err.Error() + ": " + labels
	case err != nil:
		return false, err.Error()
	case !r.configured:
		return true, "no roles are configured, so approved machines may send each other anything"
	}
	reason = fmt.Sprintf("the role %q of %s may submit %q, and the role %q of %s may provide it",
		role, sender.Name, message, r.provider(receiver, message), receiver.Name)
	if to := r.role(role).To; to != "" {
		reason += fmt.Sprintf("; its scope %s holds, since %s", to, labels)
	}
	return true, reason
}

func (p Party) labels() string {
	if len(p.Labels) == 0 {
		return "no labels"
	}
	return p.Labels.String()
}
