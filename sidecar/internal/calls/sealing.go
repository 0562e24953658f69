package calls

import (
	"context"
	"errors"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/seal"
	"github.com/qmesh/qmesh/sidecar/internal/session"
)

// errResealed is the refusal of a call whose receiver lacks the keys.
var errResealed = undelivered{protocol.Errorf(protocol.UnsealedPeer, "the other machine keeps losing the keys that it has agreed on").
	WithHint("see its log; it may be restarting")}

// handshaker carries a handshake as requests like the call that needs it, so the broker's checks apply to them too.
type handshaker struct {
	ctx     context.Context
	session *session.Session
	call    *protocol.Message
}

func (h *handshaker) Self() seal.Self { return h.session.Self("") }

// Exchange gives only errors after which the call itself is undelivered.
func (h *handshaker) Exchange(flight []byte) ([]byte, error) {
	m := *h.call
	m.Payload, m.Enveloped, m.Handshake = flight, true, true
	out, err := h.session.Start(&m, false)
	if err != nil {
		return nil, err
	}
	defer out.Close(false, nil)
	reply, _, err := out.Response(h.ctx)
	if errors.Is(err, protocol.OutcomeUnknown) {
		return nil, session.ErrOver
	}
	if err != nil {
		return nil, err
	}
	err = failure(reply, true)
	switch {
	case err == nil:
		return reply.Payload, nil
	case errors.Is(err, protocol.OutcomeUnknown) || errors.Is(err, protocol.Timeout):
		err = protocol.Errorf(protocol.MachineOffline, "%s has stopped answering", m.Target.Machine)
	}
	return nil, undelivered{err}
}

func (h *handshaker) Shared(err error) bool {
	return errors.Is(err, protocol.MachineOffline) || errors.Is(err, seal.ErrHandshake)
}

func binding(m *protocol.Message) seal.Binding {
	return seal.Binding{Device: m.Target.Device, Message: m.Type, Role: m.Role, RequestID: m.RequestID}
}

// beginSealed returns the ciphers for a request that is about to be sent.
func (c *Caller) beginSealed(ctx context.Context, s *session.Session, m *protocol.Message) (*seal.Call, error) {
	peer := seal.Peer{ID: m.Peer, Name: m.Target.Machine}
	sealed, err := c.keys.Begin(ctx, s.MachineID(), peer, binding(m), &handshaker{ctx, s, m})
	if errors.Is(err, seal.ErrHandshake) {
		return nil, undelivered{errCannotSeal(peer.Name, err)}
	}
	return sealed, err
}

func errCannotSeal(machine string, cause error) error {
	return protocol.Errorf(protocol.UnsealedPeer, "cannot seal with %s: %v", machine, cause).
		WithHint("run qmesh doctor on both machines; if it lasts, something between them may be tampering")
}

func sender(in *session.Incoming) seal.Peer { return seal.Peer{ID: in.Peer, Name: in.From.Machine} }

func (c *Callee) shakeHands(in *session.Incoming) {
	switch reply, err := c.keys.Respond(in.Session.Self(in.Target.Machine), sender(in), in.Payload); {
	case errors.Is(err, seal.ErrBusy):
		in.Refuse(protocol.Errorf(protocol.Busy, "%v", err))
	case err != nil:
		c.complain(in, err)
		in.Refuse(errCannotSeal(in.Target.Machine, err))
	default:
		in.Respond(&protocol.Message{Payload: reply, Enveloped: true})
	}
}

// complain logs what may be an attack, at a pace that cannot fill a disk.
func (c *Callee) complain(in *session.Incoming, cause error) {
	c.complaints.Do(func() { c.logger.Warn("refused a sealed call", "from", in.From.Machine, "error", cause) })
}

// Close releases the handshakes that were left half done.
func (c *Callee) Close() { c.keys.Close() }
