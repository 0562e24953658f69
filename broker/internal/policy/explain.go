package policy

import "fmt"

// Explain is Decide with a sentence for a person, which names the roles and labels that decide.
func (r *Roles) Explain(sender, receiver Party, claim, message string) (allowed bool, reason string) {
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
