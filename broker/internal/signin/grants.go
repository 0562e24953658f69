package signin

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"math/big"
	"strings"
	"time"
	"unicode"

	"github.com/qmesh/qmesh/broker/internal/audit"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
)

const (
	// codeLetters has no vowel, so that no code is a word, and none that is easily misread (RFC 8628, section 6.1).
	codeLetters = "BCDFGHJKLMNPQRSTVWXZ"
	codeLength  = 8
	// A poll is too fast only at less than half the interval, so one that is slightly early passes.
	pollInterval = 2 * time.Second
	// grantMemory is how long past its end a grant is kept, so that a late poll hears that it has expired.
	grantMemory = time.Hour

	// MsgDenyCode is the admin message that refuses a machine's code.
	MsgDenyCode = "admin/code/deny"
)

type grantState uint8

const (
	grantOpen grantState = iota
	grantApproved
	grantDenied
	grantSpent
)

// grant is a device authorization, stored under its user code. The device code is that and a secret.
type grant struct {
	lapse
	EndsAt    time.Time  `cbor:"2,keyasint"`
	Secret    digest     `cbor:"3,keyasint"`
	State     grantState `cbor:"4,keyasint"`
	Address   string     `cbor:"5,keyasint"`
	UserAgent string     `cbor:"6,keyasint"`
	Machine   *Machine   `cbor:"7,keyasint,omitempty"` // nil for an operator's login
	// Who has approved a login.
	UserID string `cbor:"8,keyasint,omitempty"`
	Epoch  string `cbor:"9,keyasint,omitempty"`
}

func newUserCode() (string, error) {
	code := make([]byte, codeLength)
	for i := range code {
		n, err := rand.Int(rand.Reader, big.NewInt(int64(len(codeLetters))))
		if err != nil {
			return "", err
		}
		code[i] = codeLetters[n.Int64()]
	}
	return string(code), nil
}

// plainCode drops case, and all that may stand in or around a code: dashes, spaces, quotes, a full stop.
func plainCode(typed string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			return -1
		}
		return unicode.ToUpper(r)
	}, protocol.Clip(typed, protocol.MaxNameLength))
}

func shownCode(code string) string { return code[:codeLength/2] + "-" + code[codeLength/2:] }

// StartGrant returns the codes for a machine, or for an operator's login if that is nil. The links are the door's to add.
func (s *Service) StartGrant(ctx context.Context, v Visitor, machine *Machine) (oauth.Device, error) {
	if err := s.starts.allow(v.Address); err != nil {
		return oauth.Device{}, err
	}
	for secret := newSecret(); ; {
		code, err := newUserCode()
		if err != nil {
			return oauth.Device{}, err
		}
		_, err = change(ctx, s, grantPrefix+code, func(e *edit[grant]) error {
			if e.exists {
				return protocol.Conflict
			}
			e.record = grant{
				lapse: lapseIn(s.CodeLifetime + grantMemory), EndsAt: time.Now().Add(s.CodeLifetime), Secret: digestOf(secret),
				Address: v.Address, UserAgent: protocol.Clip(v.UserAgent, maxClaim), Machine: machine,
			}
			return nil
		})
		if !errors.Is(err, protocol.Conflict) {
			return oauth.Device{
				DeviceCode: code + "." + secret, UserCode: shownCode(code), ExpiresIn: oauth.Seconds(s.CodeLifetime), Interval: oauth.Seconds(pollInterval),
			}, err
		}
	}
}

// Poll says how a grant stands, and spends one that is approved. Each style of asking has a pace of its own, since a
// client that probes for the right one asks twice at once.
func (s *Service) Poll(ctx context.Context, v Visitor, deviceCode, style string) (oauth.Token, error) {
	code, secret, _ := strings.Cut(deviceCode, ".")
	g, err := change(ctx, s, grantPrefix+plainCode(code), func(e *edit[grant]) error {
		switch g := &e.record; {
		case !g.Secret.matches(secret) || g.State == grantSpent:
			return refusal("it is unknown or used")
		case g.State == grantDenied:
			return oauth.Denied.With("an operator has denied the code")
		case time.Now().After(g.EndsAt):
			return oauth.Expired.With("the code has expired")
		case g.State == grantOpen && !s.isAdmitted(ctx, g.Machine):
			if s.polls.tooSoon(secret+style, pollInterval/2) {
				return oauth.SlowDown.With("wait for the interval between two polls")
			}
			return oauth.Pending.With("the code waits for an operator")
		}
		e.record.State = grantSpent
		return nil
	})
	switch {
	case err != nil:
		return oauth.Token{}, s.conceal(err, v, "device code", oauth.InvalidGrant.With("the device code is unknown or used"))
	case g.Machine != nil:
		return s.registrationCode(ctx, g.Machine)
	}
	return s.startLogin(ctx, v, g.UserID, g.Epoch)
}

// withCode changes the open grant that an operator has typed the code of. Each wrong one counts as a guess.
func (s *Service) withCode(ctx context.Context, actor audit.Subject, typed string, forMachine bool, decide func(e *edit[grant], code string) error) error {
	refund, err := s.guesses.take(cmp.Or(actor.ID, actor.Name))
	if err != nil {
		return err
	}
	code, open := plainCode(typed), false
	_, err = change(ctx, s, grantPrefix+code, func(e *edit[grant]) error {
		open = e.exists && e.record.State == grantOpen && time.Now().Before(e.record.EndsAt)
		switch {
		case !open:
			return protocol.Errorf(protocol.NotFound, "the code is wrong, used or expired").
				WithHint("type it as it is shown now; each lasts %v", protocol.Duration(s.CodeLifetime))
		case forMachine && e.record.Machine == nil:
			return protocol.Errorf(protocol.InvalidRequest, "this code would log someone in as you, and is no machine's").
				WithHint("if it is from your own qmesh login, open the link that that shows; if someone sent it to you, do not")
		case !forMachine && e.record.Machine != nil:
			return protocol.Errorf(protocol.InvalidRequest, "this code is a machine's, and no login's").WithHint("enter it on the page for enrolling a machine")
		}
		return decide(e, shownCode(code))
	})
	if open {
		refund()
	}
	return err
}

func (s *Service) isAdmitted(ctx context.Context, machine *Machine) bool {
	if machine == nil {
		return false
	}
	held, _, _ := store.Load[admission](ctx, s.Store, machine.admissionKey()) // after a fault, the next poll asks again
	return held.live()
}
