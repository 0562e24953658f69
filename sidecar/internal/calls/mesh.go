package calls

import (
	"context"
	"iter"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
)

// fanOutWidth is how many calls of one fan-out are in flight. So many devices must be slow before one delays another.
const fanOutWidth = 256

// CallAll implements server.Mesh.
func (c *Caller) CallAll(ctx context.Context, call server.Call) (iter.Seq[localapi.Result], error) {
	if err := c.admit(&call); err != nil {
		return nil, err
	}
	var all *protocol.Routes
	err := c.Paths.Try(ctx, func(path Path) (err error) {
		all, _, err = path.Resolve(ctx, protocol.Resolve{Target: call.To, Message: call.Message, Role: call.Role, Where: call.Where, All: true})
		return err
	})
	if err != nil {
		return nil, err
	}
	if call.Offline != nil && all.Offline != nil {
		machines := make([]string, len(all.Offline))
		for i, route := range all.Offline {
			machines[i] = route.Machine
		}
		call.Offline(machines)
	}
	return func(yield func(localapi.Result) bool) {
		var workers sync.WaitGroup
		defer workers.Wait()
		calling, cancel := context.WithCancel(ctx)
		defer cancel()
		routes, results, left := all.Routes, make(chan localapi.Result), make(chan struct{})
		defer close(left)
		var next atomic.Int64
		for range min(len(routes), fanOutWidth) {
			workers.Go(func() {
				for i := next.Add(1); i <= int64(len(routes)); i = next.Add(1) {
					own := call // two devices on one machine tell their requests apart by the ID
					own.RequestID += "-" + strconv.FormatInt(i, 10)
					select {
					case results <- c.callOne(calling, own, all.Role, routes[i-1]):
					case <-left:
						return
					}
				}
			})
		}
		for range routes {
			if !yield(<-results) {
				return
			}
		}
	}, nil
}

func (c *Caller) callOne(ctx context.Context, call server.Call, role string, route protocol.Route) localapi.Result {
	result := localapi.Result{Machine: route.Machine, Device: route.Device, RequestID: call.RequestID}
	call.To, call.Request = protocol.Target{Machine: route.Machine, Device: route.Device}, new(*call.Request)
	o := c.newOutbound(call)
	o.known.routes = &protocol.Routes{Role: role, Routes: []protocol.Route{route}}
	resp, err := o.Await(ctx)
	if err == nil {
		defer resp.Close()
		if result.Body, err = resp.ReadAll(protocol.MaxFanOutBody); err == nil {
			result.Status = resp.Status
			return result
		}
	}
	result.Error = protocol.AsError(err)
	if result.Error.Code == protocol.Internal {
		result.Error = protocol.Errorf(protocol.HandlerFailed, "the answer broke off: %v", err)
	}
	return result
}

// Discover implements server.Mesh.
func (c *Caller) Discover(ctx context.Context, app server.App, deviceType string) ([]localapi.MeshDevice, error) {
	return c.Select(ctx, app, protocol.Discover{DeviceType: deviceType})
}

// Select is Discover with a selector.
func (c *Caller) Select(ctx context.Context, app server.App, query protocol.Discover) ([]localapi.MeshDevice, error) {
	if query.DeviceType != "" {
		if err := protocol.CheckName("device type", query.DeviceType); err != nil {
			return nil, err
		}
	}
	var offers []protocol.Offer
	err := c.Paths.Try(ctx, func(path Path) (err error) {
		offers, err = path.Discover(ctx, query)
		return err
	})
	devices := []localapi.MeshDevice{}
	for _, offer := range offers {
		if device, visible := c.Rules.Visible(app, offer); visible {
			devices = append(devices, device)
		}
	}
	return devices, err
}
