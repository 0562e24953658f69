package signin

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// maxQuoted bounds a list of names in a reason, so that the whole fits into an audit event.
const maxQuoted = 140

// proofs names, for the claims that users can set for themselves, those by which a provider vouches for them.
// Entra ID sends xms_edov in place of email_verified.
var proofs = map[string][]string{"email": {"email_verified", "xms_edov"}, "phone_number": {"phone_number_verified"}}

// protocolClaims are in most tokens, and never hold groups.
var protocolClaims = strings.Fields("iss sub aud exp iat nbf jti nonce azp sid acr amr typ ver aio rh uti idp at_hash c_hash auth_time session_state " +
	"name given_name family_name picture locale updated_at")

// statement is what a provider says about one user.
type statement struct {
	idToken, userinfo claims
	accessToken       string
}

// membership is what a statement says about the user's groups.
type membership struct {
	// groups are only those that mean something here, so their number is bounded.
	groups []string
	// lack says, if there are none, what came and what to change.
	lack string
	// withheld is set if the user has groups that the provider does not tell, which is not the same as having none.
	withheld bool
}

func (s statement) find(claim string) json.RawMessage {
	if raw := s.idToken.find(claim); raw != nil {
		return raw
	}
	return s.userinfo.find(claim)
}

// vouchesFor wants a yes and no no, from the documents that have this very value. Silence is not a yes, since some
// providers that send no proof let anyone claim any address.
func (s statement) vouchesFor(claim string) bool {
	value, vouched := namesIn(s.find(claim)), proofs[claim] == nil
	for _, source := range []claims{s.idToken, s.userinfo} {
		for _, proof := range proofs[claim] {
			if on, found := source.flag(proof); found && slices.Equal(namesIn(source.find(claim)), value) {
				if !on {
					return false
				}
				vouched = true
			}
		}
	}
	return vouched
}

// settles reports whether the statement needs nothing more to decide on the groups.
func (s statement) settles(claim string) bool { return s.find(claim) != nil && s.vouchesFor(claim) }

func (p *provider) membership(s statement) (m membership) {
	raw := s.find(p.GroupsClaim)
	switch {
	case raw == nil:
		return s.explainAbsence(p.GroupsClaim)
	case !s.vouchesFor(p.GroupsClaim):
		m.lack = fmt.Sprintf("the provider has not verified the %s, which takes %s as true; verify it there, or set another groups_claim",
			p.GroupsClaim, strings.Join(proofs[p.GroupsClaim], " or "))
		return m
	}
	for _, group := range namesIn(raw) {
		if p.Roles[group] != nil && !slices.Contains(m.groups, group) {
			m.groups = append(m.groups, group)
		}
	}
	if m.groups == nil {
		m.lack = p.explainMismatch(raw)
	}
	return m
}

func (s statement) explainAbsence(claim string) membership {
	const overage = "the ID token has the overage mark %s in place of the groups, as there are too many; " +
		"have the provider send only the groups assigned to the application, or use app roles with groups_claim: roles"
	switch tooMany, _ := s.idToken.flag("hasgroups"); {
	case objectIn(s.idToken["_claim_names"]).find(claim) != nil:
		return membership{lack: fmt.Sprintf(overage, "_claim_names"), withheld: true}
	case tooMany && claim == "groups":
		return membership{lack: fmt.Sprintf(overage, "hasgroups"), withheld: true}
	case unverifiedClaims(s.accessToken).find(claim) != nil:
		return membership{withheld: true, lack: fmt.Sprintf("the claim %.80q is in the access token alone; have the provider put it into "+
			`the ID token or userinfo, which in Keycloak is the mapper's "Add to ID token"`, claim)}
	}
	came := slices.DeleteFunc(slices.Concat(s.idToken.keys(), s.userinfo.keys()), func(name string) bool { return slices.Contains(protocolClaims, name) })
	slices.Sort(came)
	return membership{lack: fmt.Sprintf("the ID token and userinfo have no claim %.80q; have the provider send it, which may take a scope, "+
		"or set groups_claim. They have: %s", claim, someOf("%.60s", slices.Compact(came)))}
}

// explainMismatch takes a claim that has no listed group. A near miss gets nothing, since it may be another group.
func (p *provider) explainMismatch(raw json.RawMessage) string {
	came, object := namesIn(raw), objectIn(raw)
	bare := func(group string) string { return strings.ToLower(group[strings.LastIndexAny(group, `/\`)+1:]) }
	alike := make(map[string]bool)
	for listed := range p.Roles {
		alike[bare(listed)] = true
	}
	switch near := slices.IndexFunc(came, func(group string) bool { return alike[bare(group)] }); {
	case near >= 0:
		return fmt.Sprintf("the group %.80q came, which the config spells otherwise; if it is the same, write it so under groups", came[near])
	case len(came) > 0:
		return fmt.Sprintf("the claim %.80q has %s; list one under groups", p.GroupsClaim, someOf("%.60q", came))
	case len(object) > 0:
		return fmt.Sprintf("the claim %.80q is an object; add a dot and one of its keys to groups_claim: %s", p.GroupsClaim, someOf("%.60q", object.keys()))
	case len(bytes.Trim(raw, "[]{}\" \t\r\n")) > 0:
		return fmt.Sprintf("the claim %.80q holds no names; have the provider send the groups as a list of texts", p.GroupsClaim)
	}
	return fmt.Sprintf("the claim %.80q is empty; add the user to a group at the provider, and let its filter pass that", p.GroupsClaim)
}

// someOf lists as many names as fit.
func someOf(format string, names []string) string {
	if len(names) == 0 {
		return "no other"
	}
	text := fmt.Sprintf(format, names[0])
	for i, name := range names[1:] {
		next := ", " + fmt.Sprintf(format, name)
		if len(text)+len(next) > maxQuoted {
			return fmt.Sprintf("%s and %d more", text, len(names)-1-i)
		}
		text += next
	}
	return text
}
