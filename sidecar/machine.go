package sidecar

import (
	"context"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
	"github.com/qmesh/qmesh/sidecar/internal/places"
	"github.com/qmesh/qmesh/sidecar/internal/uplink"
)

// machine is the uplink, with the status of the whole sidecar.
type machine struct {
	*uplink.Uplink
	sidecar *Sidecar
}

func (m machine) Status() localapi.Status { return m.sidecar.Status() }

// Administer holds a place until the answer is whole, so that a sidecar that stops waits for a backup as for a call.
func (m machine) Administer(ctx context.Context, role string, req protocol.AdminRequest) (*http1.Response, error) {
	place := new(places.Place)
	if err := m.sidecar.made.Take(place, places.Holder{User: "an admin", Target: protocol.Target{Machine: "the broker"}, Message: protocol.MsgAdminRelay}); err != nil {
		return nil, err
	}
	resp, err := m.Uplink.Administer(ctx, role, req)
	if err != nil {
		place.Release()
		return nil, err
	}
	resp.Stream = placedStream{resp.Stream, place}
	return resp, nil
}

type placedStream struct {
	http1.Stream
	place *places.Place
}

func (s placedStream) Close() {
	s.Stream.Close()
	s.place.Release()
}

// Reset returns once the logs and secrets have gone with the keys.
func (m machine) Reset(ctx context.Context) error {
	if err := m.Uplink.Reset(ctx); err != nil {
		return err
	}
	return m.sidecar.vault.Settle()
}
