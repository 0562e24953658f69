package sidecar

import (
	"context"

	"github.com/qmesh/qmesh/sidecar/internal/calls"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// brokerPaths leads every call through the broker.
type brokerPaths struct{ uplink *uplink.Uplink }

func (p brokerPaths) Open() calls.Path {
	if s := p.uplink.Connected(); s != nil {
		return s
	}
	return nil
}

func (p brokerPaths) Try(ctx context.Context, do func(calls.Path) error) error {
	_, err := uplink.WithSession(ctx, p.uplink, func(s *uplink.Session) (struct{}, error) { return struct{}{}, do(s) })
	return err
}
