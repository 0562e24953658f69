package registry

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/protocol"
)

const (
	// MsgApproveOff is what the audit log calls it when a token ceases to approve.
	MsgApproveOff = "token/approve-off"

	// endedMemory is how long a token stays known past its end or count, so that a machine can be told why it is refused.
	endedMemory = 7 * 24 * time.Hour
	maxUses     = 1_000_000
)

// TokenOrder is what an admin asks of a provisioning token. The zero value is one without terms.
type TokenOrder struct {
	Note     string
	Roles    []string
	Labels   protocol.Labels
	Approve  bool
	Lifetime time.Duration
	MaxUses  int
}

// TokenTerms is what a provisioning token gives its machines, and how many it has had.
type TokenTerms struct {
	Roles   []string        `cbor:"1,keyasint,omitempty"`
	Labels  protocol.Labels `cbor:"2,keyasint,omitempty"`
	Approve bool            `cbor:"3,keyasint,omitempty"`
	// ApproveOff says why Approve is no longer set.
	ApproveOff string    `cbor:"4,keyasint,omitempty"`
	MaxUses    int       `cbor:"5,keyasint,omitempty"`
	Uses       int       `cbor:"6,keyasint,omitempty"`
	UsedUpAt   time.Time `cbor:"7,keyasint,omitzero"`
	// ByHost is the host that made the token, as in an Admission.
	ByHost uint64 `cbor:"8,keyasint,omitempty"`
}

// terms checks that an actor may give what an order asks for. They are nil if it asks for nothing.
func (o TokenOrder) terms(roles *policy.Roles, actor Actor) (*TokenTerms, error) {
	switch {
	case o.MaxUses < 0 || o.MaxUses > maxUses:
		return nil, protocol.Errorf(protocol.InvalidRequest, `"max_uses" must be a number from 1 to %d`, maxUses)
	case o.Approve && o.Lifetime == 0 && o.MaxUses == 0:
		return nil, protocol.Errorf(protocol.InvalidRequest, `a token that approves must have an end or a count: "expires_in" or "max_uses"`).
			WithHint("add --expires 7d, or --max-uses 50")
	case len(o.Roles)+len(o.Labels)+o.MaxUses == 0 && o.Lifetime == 0:
		return nil, nil
	}
	terms := &TokenTerms{Roles: distinct(o.Roles), Approve: o.Approve, MaxUses: o.MaxUses}
	mayApprove := roles.Holds(actor.Party, protocol.MsgAdminApprove)
	var err error
	if o.Approve {
		err = cmp.Or(mayApprove, roles.Holds(actor.Party, MsgSetLabels))
	} else if len(o.Roles) > 0 && mayApprove != nil {
		err = roles.Holds(actor.Party, protocol.MsgAdminSetRoles)
	}
	if err = cmp.Or(err, roles.CheckDefined(o.Roles)); err != nil {
		return nil, err
	}
	if at := slices.IndexFunc(o.Roles, func(role string) bool { return roles.GiveAdminRights([]string{role}) }); at >= 0 {
		return nil, protocol.Errorf(protocol.InvalidRequest, "the role %s has admin rights, which a provisioning token never gives", o.Roles[at]).
			WithHint("give it to one machine at a time, with qmesh admin invite or qmesh admin machine approve")
	}
	if len(o.Labels) > 0 {
		terms.Labels, err = grantLabels(roles, actor, o.Labels)
	}
	return terms, cmp.Or(err, roles.MayGrant(actor.Party, terms.Roles))
}

// storeKey hides a token from the brokers that would ignore its terms. They skip a folder that they do not know.
func (t *Token) storeKey() string {
	if t.Terms != nil || t.Invite != nil && t.Invite.Labels != nil {
		return termsPrefix + t.ID
	}
	return tokenPrefix + t.ID
}

// Approves reports whether the token's machines come in by themselves.
func (t *Token) Approves() bool { return t.Terms != nil && t.Terms.Approve }

// Ended says why a token with terms enrols no more machines, or returns "".
func (t *Token) Ended(now time.Time) string {
	switch {
	case t.Terms == nil:
	case !t.Terms.UsedUpAt.IsZero():
		return fmt.Sprintf("is used up: its count of uses, %d, is reached", t.Terms.MaxUses)
	case t.pastEnd(now):
		return "expired at " + t.ExpiresAt.UTC().Format(time.RFC3339)
	}
	return ""
}

func (t *Token) pastEnd(now time.Time) bool { return !t.ExpiresAt.IsZero() && !now.Before(t.ExpiresAt) }

// endsAt is when a token with terms has ended or will, if that is known.
func (t *Token) endsAt() time.Time { return cmp.Or(t.Terms.UsedUpAt, t.ExpiresAt) }

// describeTerms ends an entry of the audit log.
func (t *Token) describeTerms() (text string) {
	if t.Terms == nil {
		return ""
	}
	if t.Terms.Approve {
		text = ", which approves"
	}
	if t.Terms.MaxUses > 0 {
		text += fmt.Sprintf(", with a count of %d", t.Terms.MaxUses)
	}
	if !t.ExpiresAt.IsZero() {
		text += ", until " + t.ExpiresAt.UTC().Format(time.RFC3339)
	}
	return text + fmt.Sprintf(", with the roles %q", t.Terms.Roles) + andLabels(t.Terms.Labels)
}

// withOwnTerms returns a copy whose terms may be changed.
func (t *Token) withOwnTerms() *Token {
	t = new(*t)
	t.Terms = new(*t.Terms)
	return t
}

func (t *Token) subject() audit.Subject { return audit.Subject{Name: "token " + t.ID} }

// checkOpen lets only a retry past a token's count, and nothing past its end.
func (t *Token) checkOpen(now time.Time, retry bool) error {
	if why := t.Ended(now); why != "" && (!retry || t.pastEnd(now)) {
		return protocol.Errorf(protocol.InvalidToken, "the provisioning token %s %s; on the broker, make a new join link with: qmesh admin token create", t.ID, why)
	}
	return nil
}

// spend counts a use of a token with terms, and gives them to a machine that was never let in.
func (tx *txn) spend(token *Token, m *Machine) {
	token = token.withOwnTerms()
	terms := token.Terms
	if terms.Uses++; terms.Uses == terms.MaxUses {
		terms.UsedUpAt = tx.now
	}
	if why := tx.suspicion(token); why != "" {
		tx.noteApproveOff(audit.Broker, token, why)
	}
	put(tx, token.storeKey(), token)

	withheld := terms.Withheld(tx.roles)
	m.TokenID, m.Labels = token.ID, terms.Labels
	m.Roles = slices.DeleteFunc(slices.Clone(terms.Roles), func(role string) bool { return slices.Contains(withheld, role) })
	m.RolesFromToken = len(m.Roles) > 0
	switch taken := tx.checkFree(m.Name, m.ID, tx.now); {
	case len(withheld) > 0:
		tx.audit(token.subject(), actionWithhold, m, "the role %s has admin rights or is not defined, so it waits for approval without that", withheld[0])
	case !terms.Approve:
	case taken != nil:
		tx.audit(token.subject(), actionWithhold, m, "%s, so it waits for approval", protocol.AsError(taken).Message)
	default:
		m.Approved, m.WasApproved, m.WasLetIn = true, true, true
		tx.audit(token.subject(), protocol.MsgAdminApprove, m, "approved with roles %q%s", m.Roles, andLabels(m.Labels))
	}
}

// Withheld returns the roles that the token no longer gives, because they have gained an admin right. One that is not
// defined is among them, since it could come back as an admin's.
func (t *TokenTerms) Withheld(roles *policy.Roles) []string {
	return slices.DeleteFunc(slices.Clone(t.Roles), func(role string) bool {
		return !roles.GiveAdminRights([]string{role}) && roles.CheckDefined([]string{role}) == nil
	})
}

// checkTokenRoles keeps a first approval from granting, unnamed, a token's role that has since gained an admin right.
func (v *view) checkTokenRoles(m *Machine) error {
	for _, role := range m.Roles {
		if m.RolesFromToken && !m.WasApproved && v.roles.GiveAdminRights([]string{role}) {
			return protocol.Errorf(protocol.InvalidState, "%s has the role %s from its provisioning token, and that role has since gained admin rights", m.Name, role).
				WithHint("name the roles that it is to have: qmesh admin machine approve %s --roles ROLE,...", m.ID)
		}
	}
	return nil
}

// actionWithhold is what the audit log calls it when a token gives a machine less than its terms.
const actionWithhold = "token/withhold"

// suspicion says why a token must cease to approve, if that was missed: by a broker that does not see the token, or
// because its maker was shut out just as it was made.
func (v *view) suspicion(token *Token) string {
	switch name := v.revokedFrom[token.ID]; {
	case !token.Approves():
	case name != "":
		return holderIsOut(name, "revoked")
	case v.hostIsOut(token.By.ID, token.Terms.ByHost):
		return makerIsOut(token)
	}
	return ""
}

func makerIsOut(token *Token) string { return "its maker, " + token.By.Name + ", is shut out" }

func holderIsOut(name, how string) string {
	return fmt.Sprintf("%s, which it let in, was %s and may still hold it", name, how)
}

// distrustTokenOf follows the end of a machine's host. A stolen one holds the token that let it in.
func (tx *txn) distrustTokenOf(actor audit.Subject, m *Machine, how string) {
	if token := tx.tokens[m.TokenID]; token != nil && m.WasLetIn {
		tx.switchApproveOff(actor, token, holderIsOut(m.Name, how))
	}
}

// switchApproveOff leaves a token enrolling machines that wait for approval.
func (tx *txn) switchApproveOff(actor audit.Subject, token *Token, why string) {
	if token.Approves() && !slices.Contains(tx.approveOff, token.ID) {
		token = token.withOwnTerms()
		tx.noteApproveOff(actor, token, why)
		put(tx, token.storeKey(), token)
	}
}

func (tx *txn) noteApproveOff(actor audit.Subject, own *Token, why string) {
	own.Terms.Approve, own.Terms.ApproveOff = false, why
	tx.approveOff = append(tx.approveOff, own.ID)
	tx.audit(actor, MsgApproveOff, nil, "approve is switched off for the provisioning token %s: %s", own.ID, why)
}

// longestEnded returns the token that gives way to a new one at the limit, or nil.
func (v *view) longestEnded(now time.Time) (found *Token) {
	for _, token := range v.tokens {
		if token.Ended(now) != "" && (found == nil || token.endsAt().Before(found.endsAt())) {
			found = token
		}
	}
	return found
}
