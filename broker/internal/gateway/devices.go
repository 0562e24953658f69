package gateway

import (
	"context"

	"github.com/qmesh/qmesh/protocol"
)

func (p *peer) changeDevices(ctx context.Context, req request) ([]byte, error) {
	change, err := protocol.Unmarshal[protocol.DeviceChange](req.Payload)
	if err != nil {
		return nil, err
	}
	return nil, p.Registry.ChangeDevices(ctx, p.machine.ID, change)
}
