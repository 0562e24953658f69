package gateway

import (
	"context"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

func (p *peer) provision(ctx context.Context, req request) (_ []byte, err error) {
	defer func() { p.Metrics.Provisioned(err) }()
	order, err := protocol.Unmarshal[protocol.Provision](req.Payload)
	if err != nil {
		return nil, err
	}
	if err := p.quotas.spend(p.tokenID); err != nil {
		return nil, err
	}
	cert, err := p.Registry.Provision(ctx, p.tokenID, order.Hostname, order.CSR, p.conn.RemoteAddr().String())
	if err != nil {
		return nil, err
	}
	return protocol.Marshal(protocol.ProvisionReply{Certificate: pki.EncodeCertificates(cert), Roots: p.Terms.Roots}), nil
}

func (p *peer) renew(ctx context.Context, req request) (_ []byte, err error) {
	defer func() { p.Metrics.Renewed(err) }()
	order, err := protocol.Unmarshal[protocol.Renew](req.Payload)
	if err != nil {
		return nil, err
	}
	cert, err := p.Registry.Renew(ctx, p.machine, order.CSR)
	if err != nil {
		return nil, err
	}
	return protocol.Marshal(protocol.RenewReply{Certificate: pki.EncodeCertificates(cert)}), nil
}

func (p *peer) selfAuthorize(ctx context.Context, req request) ([]byte, error) {
	claim, err := protocol.Unmarshal[protocol.SelfAuthorize](req.Payload)
	if err != nil {
		return nil, err
	}
	machine, err := p.Registry.SelfAuthorize(ctx, p.machine.ID, claim.Token)
	if err != nil {
		return nil, err
	}
	return protocol.Marshal(protocol.StateChange{State: protocol.StateConnected, Until: &machine.AdminUntil}), nil
}

func (p *peer) updateInfo(ctx context.Context, req request) ([]byte, error) {
	info, err := protocol.Unmarshal[protocol.MachineInfo](req.Payload)
	if err != nil {
		return nil, err
	}
	err = p.Registry.UpdateInfo(ctx, p.machine.ID, info)
	if p.Cluster != nil {
		p.Cluster.Settle(ctx, 0) // a sidecar takes the answer to mean that calls find it on this link
	}
	return nil, err
}

func (p *peer) registerDevices(ctx context.Context, req request) ([]byte, error) {
	list, err := protocol.Unmarshal[protocol.RegisterDevices](req.Payload)
	if err != nil {
		return nil, err
	}
	return nil, p.Registry.SetDevices(ctx, p.machine.ID, list.Devices)
}

func (p *peer) resolve(ctx context.Context, req request) ([]byte, error) {
	query, err := protocol.Unmarshal[protocol.Resolve](req.Payload)
	if err != nil {
		return nil, err
	}
	p.Router.AwaitReturn(ctx, p.session, query)
	routes, err := p.Router.Resolve(p.session, query)
	return protocol.Marshal(routes), err
}

func (p *peer) discover(ctx context.Context, req request) ([]byte, error) {
	query, err := protocol.Unmarshal[protocol.Discover](req.Payload)
	if err != nil {
		return nil, err
	}
	if query.Where != "" {
		if query.Where, err = protocol.ParseSelector(string(query.Where)); err != nil {
			return nil, err
		}
	}
	p.Router.AwaitReturn(ctx, p.session, protocol.Resolve{})
	offers := p.Router.Discover(p.session, query)
	reply := protocol.Marshal(offers)
	if len(offers) > protocol.MaxElements || len(reply) > protocol.MaxSystemPayload {
		return nil, protocol.Errorf(protocol.TooLarge, "the list has more than %d devices or %v", protocol.MaxElements,
			protocol.Size(protocol.MaxSystemPayload)).WithHint("ask for one type")
	}
	return reply, nil
}
