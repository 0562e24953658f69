package gateway

import (
	"context"
	"time"

	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/link"
)

// senders is a set of the standings from which a system message may come.
type senders uint8

const (
	provisioning senders = 1 << iota
	pending
	expired // pending, with a certificate that has run out
	connected
)

// request is a system message from a link that may send it.
type request struct {
	*protocol.Message
	machine *registry.Machine // nil while provisioning
}

type systemMessage struct {
	from senders
	// ordered ones change the machine's own record, so they run in the order sent, and at a limited rate.
	ordered bool
	// sidecarOnly ones are unknown to a qconn client.
	sidecarOnly bool
	// selfAudited ones go to a part that audits its own refusals.
	selfAudited bool
	// answer returns the reply's payload, or errAnswered.
	answer func(p *peer, ctx context.Context, req request) ([]byte, error)
}

var systemMessages = map[string]systemMessage{
	protocol.MsgProvision:       {from: provisioning, ordered: true, answer: (*peer).provision},
	protocol.MsgSelfAuthorize:   {from: pending | connected, ordered: true, answer: (*peer).selfAuthorize},
	protocol.MsgUpdateInfo:      {from: pending | expired | connected, ordered: true, answer: (*peer).updateInfo},
	protocol.MsgRegisterDevices: {from: connected, ordered: true, answer: (*peer).registerDevices},
	protocol.MsgChangeDevices:   {from: connected, ordered: true, sidecarOnly: true, answer: (*peer).changeDevices},
	protocol.MsgRenew:           {from: connected | expired, ordered: true, answer: (*peer).renew},
	protocol.MsgResolve:         {from: connected, sidecarOnly: true, selfAudited: true, answer: (*peer).resolve},
	protocol.MsgDiscover:        {from: connected, sidecarOnly: true, answer: (*peer).discover},
	protocol.MsgAdminRelay:      {from: connected, sidecarOnly: true, selfAudited: true, answer: (*peer).relay},
	protocol.MsgAdminList:       {from: connected, selfAudited: true, answer: (*peer).administer},
	protocol.MsgAdminApprove:    {from: connected, selfAudited: true, answer: (*peer).administer},
	protocol.MsgAdminSetRoles:   {from: connected, selfAudited: true, answer: (*peer).administer},
	protocol.MsgAdminRevoke:     {from: connected, selfAudited: true, answer: (*peer).administer},

	keyring.MsgCards:      toVault((*vault.Client).Cards),
	keyring.MsgKeys:       toVault((*vault.Client).Keys),
	keyring.MsgWraps:      toVault((*vault.Client).Wraps),
	keyring.MsgLogSync:    toVault((*vault.Client).Sync),
	keyring.MsgLogFetch:   toVault((*vault.Client).Fetch),
	keyring.MsgLogPush:    toVault((*vault.Client).Push),
	keyring.MsgSecretList: toVault((*vault.Client).Secrets),
	keyring.MsgSecretGet:  toVault((*vault.Client).Secret),
	keyring.MsgSecretPut:  toVault((*vault.Client).Put),
}

// system queues a message to the broker. The link's reader calls it, so it does not block.
func (p *peer) system(m *protocol.Message, body *link.BodyReader) {
	kind, known := systemMessages[m.Type]
	if !known || kind.sidecarOnly && p.conn.IsQconn() {
		body.Close()
		p.refuse(m, protocol.Errorf(protocol.UnknownMessage, "the broker knows no message %.80q", m.Type))
		return
	}
	size := len(m.Payload)
	if body != nil {
		size += maxStreamed // its length is not known yet
	}
	err := p.queue.add(p.conn.Context(), &p.tasks, kind.ordered, m.Type == protocol.MsgChangeDevices, size, func() {
		payload, err := p.answer(kind, m, body)
		switch {
		case err == errAnswered: //nolint:errorlint // never wrapped
		case err != nil:
			p.send(protocol.Failure(m.ID, err))
		default:
			p.send(&protocol.Message{ID: m.ID, Action: protocol.ActionResponse, Payload: payload})
		}
	})
	if err != nil {
		body.Close()
		p.refuse(m, err)
	}
}

func (p *peer) answer(kind systemMessage, m *protocol.Message, body *link.BodyReader) (reply []byte, err error) {
	var req request
	if m.Payload, err = link.SystemPayload(m, body, maxStreamed); err == nil {
		req, err = p.admitMessage(kind, m)
	}
	if err == nil {
		reply, err = kind.answer(p, p.conn.Context(), req)
		if kind.selfAudited {
			return reply, err
		}
	}
	if err != nil && p.conn.Context().Err() == nil {
		p.Audit.Refuse(p.subject(), m.Type, p.about(), err)
	}
	return reply, err
}

// admitMessage goes by the machine's standing when the message's turn comes, not when it was sent.
func (p *peer) admitMessage(kind systemMessage, m *protocol.Message) (request, error) {
	req, standing, now := request{Message: m}, provisioning, time.Now()
	if p.session != nil {
		req.machine = p.Registry.Machine(p.machine.ID)
		switch {
		case req.machine == nil || req.machine.Revoked || !p.Router.Use(p.session):
			standing = 0
		case req.machine.Connected(now):
			standing = connected
		case req.machine.Expired(now):
			standing = expired
		default:
			standing = pending
		}
	}
	switch {
	case kind.from&standing != 0, standing == pending && m.Type == protocol.MsgRenew && req.machine.Misnamed(p.machine.Name):
		return req, nil
	case p.conn.IsQconn() || standing == provisioning || kind.from == provisioning:
		return req, protocol.Errorf(protocol.UnknownMessage, "the message %q is not for a link in this state", m.Type)
	case standing == 0:
		return req, protocol.Errorf(protocol.BrokerUnreachable, "this link is closing")
	}
	return req, protocol.Errorf(protocol.NotApproved, "%s is waiting for approval", p.machine.Name).
		WithHint("on the broker, run: qmesh admin machine approve %s", p.machine.Name)
}
