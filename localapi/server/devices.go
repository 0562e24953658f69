package server

import (
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

const (
	defaultWait = 30 * time.Second
	maxWait     = time.Hour
)

func (s *Server) listDevices(x *exchange) error {
	return x.respond(jsonResponse(http.StatusOK, localapi.DeviceList{Devices: s.backend.Devices.List(x.app)}))
}

func (s *Server) putDevice(x *exchange) error {
	device, err := readJSON[localapi.Device](x)
	if err != nil {
		return err
	}
	if device.Name != "" && device.Name != x.params[0] {
		return protocol.Errorf(protocol.InvalidRequest, `"name" is %.64q, and the path names %.64q`, device.Name, x.params[0])
	}
	device.Name, device.Healthy = x.params[0], nil
	routed, err := s.backend.Devices.Put(x.watch(), x.app, device)
	switch {
	case err != nil:
		return err
	case routed:
		return x.respond(jsonResponse(http.StatusOK, device))
	}
	return x.respond(jsonResponse(http.StatusAccepted, device))
}

func (s *Server) deleteDevice(x *exchange) error {
	return x.noContent(s.backend.Devices.Delete(x.watch(), x.app, x.params[0]))
}

// wait reads the query's "wait", which says how long a poll may block.
func (x *exchange) wait(fallback time.Duration) (time.Duration, error) {
	query, err := x.query()
	if err != nil || !query.Has("wait") {
		return fallback, err
	}
	wait, err := protocol.ParseDuration(query.Get("wait"))
	if err != nil {
		return 0, protocol.Errorf(protocol.InvalidRequest, `"wait": %v`, err)
	}
	if time.Duration(wait) > maxWait {
		return 0, protocol.Errorf(protocol.InvalidRequest, `"wait" is at most %v`, protocol.Duration(maxWait))
	}
	return time.Duration(wait), nil
}

func (s *Server) next(x *exchange) error {
	wait, err := x.wait(defaultWait)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(x.watch(), wait)
	defer cancel()
	pulled, err := s.backend.Devices.Next(ctx, x.app, x.params[0])
	if pulled == nil {
		return x.noContent(err)
	}
	path := pulled.Target
	if !strings.HasPrefix(path, "/") {
		path = "/" + path
	}
	header := pulled.Header.Without().Add(localapi.HeaderMethod, pulled.Method).Add(localapi.HeaderPath, path)
	x.answered, err = x.http.WriteResponse(x.request, &http1.Response{Status: http.StatusOK, Header: header, Content: pulled.Content})
	pulled.Handed(x.answered, err)
	return err
}

func (s *Server) ack(x *exchange) error {
	return x.noContent(s.backend.Devices.Ack(x.app, x.params[0]))
}

func (s *Server) reply(x *exchange) error {
	// An HTTP client adds these to its request by itself; they are no part of the app's answer.
	header := x.request.Header.EndToEnd().Without("User-Agent", "Accept", "Accept-Encoding")
	answer := &http1.Response{Status: http.StatusOK, Header: header, Content: x.request.Content}
	if x.request.Tunnels() {
		answer.Content = http1.Content{}
	}
	if text := x.request.Header.Get(localapi.HeaderStatus); text != "" {
		status, err := strconv.Atoi(text)
		if err != nil || status < 200 || status > 599 {
			return protocol.Errorf(protocol.InvalidRequest, "%s must be a number from 200 to 599", localapi.HeaderStatus)
		}
		answer.Status = status
	}
	return x.noContent(s.backend.Devices.Reply(x.app, x.params[0], answer))
}
