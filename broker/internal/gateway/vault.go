package gateway

import (
	"context"

	"github.com/qmesh/qmesh/broker/internal/vault"
	"github.com/qmesh/qmesh/protocol"
)

// toVault makes a system message of a request to the vault.
func toVault[In, Out any](do func(*vault.Client, context.Context, In) (Out, error)) systemMessage {
	return systemMessage{from: connected, sidecarOnly: true, answer: func(p *peer, ctx context.Context, req request) ([]byte, error) {
		in, err := protocol.Unmarshal[In](req.Payload)
		if err != nil {
			return nil, err
		}
		out, err := do(p.vault, ctx, in)
		if err != nil {
			return nil, err
		}
		return protocol.Marshal(out), nil
	}}
}
