package signin

import (
	"context"

	"github.com/qmesh/qmesh/broker/internal/audit"
)

// LoginRequest is a CLI that asks to act as whoever approves it.
type LoginRequest struct {
	Code, Address, UserAgent string
}

// LoginRequest returns the one with this code.
func (v *Visit) LoginRequest(ctx context.Context, typed string) (request LoginRequest, err error) {
	err = v.service.withCode(ctx, v.Subject, typed, false, func(e *edit[grant], code string) error {
		request, e.keep = LoginRequest{code, e.record.Address, e.record.UserAgent}, true
		return nil
	})
	return request, v.noteRefusal(err)
}

// DecideLogin approves or denies one. Only a session in the console can, so no token begets another.
func (v *Visit) DecideLogin(ctx context.Context, typed string, approve bool) error {
	return v.noteRefusal(v.service.withCode(ctx, v.Subject, typed, false, func(e *edit[grant], _ string) error {
		if !approve {
			e.record.State = grantDenied
			e.audit(v.Subject, "login-deny", "from %s", e.record.Address)
			return nil
		}
		e.record.State, e.record.UserID, e.record.Epoch = grantApproved, v.held.UserID, v.held.Epoch
		e.audit(v.Subject, "login-approve", "from %s", e.record.Address)
		return nil
	}))
}

func (v *Visit) noteRefusal(err error) error {
	if err != nil {
		v.service.Audit.Refuse(v.Subject, "login code", audit.Subject{}, err)
	}
	return err
}
