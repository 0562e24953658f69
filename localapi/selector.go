package localapi

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/qmesh/qmesh/protocol"
)

// withSelector moves Where into a copy of the header.
func (r Request) withSelector() Request {
	if r.Where != "" {
		if r.Header = r.Header.Clone(); r.Header == nil {
			r.Header = make(http.Header)
		}
		r.Header.Add(HeaderWhere, r.Where)
	}
	return r
}

func hasSelector(header http.Header) bool {
	for name := range header {
		if strings.EqualFold(name, HeaderWhere) {
			return true
		}
	}
	return false
}

// checkSelectors keeps a selector from a sidecar that would ignore it, and so match everything. The answer holds for as
// long as the connection of frames, which is for as long as that sidecar runs.
func (c *Client) checkSelectors(ctx context.Context) error {
	s, err := c.connect(ctx)
	if err == nil && !s.selectors {
		return protocol.Errorf(protocol.InvalidState, "the sidecar knows no selectors").WithHint("upgrade it; nothing was sent")
	}
	return err
}

func closeBody(req *http.Request) error {
	if req.Body == nil {
		return nil
	}
	return req.Body.Close()
}

// Devices lists the online devices that this app may call. A type or a selector narrows them, unless it is empty.
func (c *Client) Devices(ctx context.Context, deviceType, where string) ([]MeshDevice, error) {
	query := url.Values{"type": {deviceType}}
	if where != "" {
		if err := c.checkSelectors(ctx); err != nil {
			return nil, err
		}
		query.Set("where", where)
	}
	list, err := askJSON[MeshDeviceList](ctx, c, http.MethodGet, "/v1/mesh/devices?"+query.Encode(), nil)
	return list.Devices, err
}
