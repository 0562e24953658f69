package localapi

import (
	"context"
	"net/http"
	"net/url"
)

// Via is the kind of path between two machines. Later releases may add others.
type Via string

// ViaBroker is a path through one broker, or through several of a cluster.
const ViaBroker Via = "broker"

// Ping answers GET /v1/ping/{machine}.
type Ping struct {
	Machine string `json:"machine"`
	// RoundTripMS is the time from this sidecar to the other and back, in milliseconds.
	RoundTripMS float64 `json:"round_trip_ms"`
	Via         Via     `json:"via"`
	// Legs lead from this machine to the other, in order.
	Legs []Leg `json:"legs"`
}

// Leg is one link of a path. Each end is a machine's name or a broker's address.
type Leg struct {
	From      string `json:"from"`
	To        string `json:"to"`
	Transport string `json:"transport"`
}

// Ping has another machine's sidecar answer, and tells how long that took and how it travelled. No handler sees it.
func (c *Client) Ping(ctx context.Context, machine string) (Ping, error) {
	return askJSON[Ping](ctx, c, http.MethodGet, "/v1/ping/"+url.PathEscape(machine), nil)
}
