package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/internal/repeats"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/http1"
)

func (c *cli) forward() *cobra.Command {
	var f server.Forward
	command := c.command("forward LISTEN TARGET MESSAGE", "Lead a local port or socket to a target, until interrupted", `  qmesh forward 8631 @printer print              # then: curl -d hi http://127.0.0.1:8631/
  qmesh forward 2222 shop-1 ssh --tcp            # then: ssh -p 2222 127.0.0.1
  qmesh forward unix:///tmp/redis.sock shop-1 redis --tcp`,
		func(ctx context.Context, args []string) (err error) {
			if f.Network, f.Address, err = server.ParseListen(args[0]); err != nil {
				return misuse("LISTEN: %v", err)
			}
			f.To, err = protocol.ParseTarget(args[1])
			if f.Message, f.Hosts = args[2], words([]string{strings.ToLower(strings.Join(f.Hosts, ","))}); err == nil {
				err = protocol.CheckMessage(f.Message)
			}
			if err != nil {
				return misuse("%v", err)
			}
			return c.runForward(ctx, f)
		})
	command.Long = "Calls go with the rights of whoever runs this. A port is on loopback unless LISTEN names another address, and every\n" +
		"local user can connect to it. A Unix socket opens only for this user."
	flags := command.Flags()
	flags.BoolVar(&f.TCP, "tcp", false, "carry raw TCP to a tcp:// handler, and not HTTP")
	flags.StringVar(&f.Role, "role", "", "the `ROLE` to claim")
	whereFlag(command, &f.Where, "lead only to machines")
	flags.StringArrayVar(&f.Hosts, "host", nil, "a `NAME` by which HTTP clients may know the port, beside its address and localhost")
	return command
}

func (c *cli) runForward(ctx context.Context, f server.Forward) error {
	sidecar := c.asApp()
	if _, err := api.Get[localapi.DeviceList](ctx, sidecar, "/v1/devices"); err != nil {
		return err
	}
	if err := checkSelectors(ctx, sidecar, f.Where != ""); err != nil {
		return err
	}
	listener, err := f.Listen(ctx, 0o600)
	if err != nil {
		return err
	}
	c.say("Forwarding %s to %v %s, until Ctrl-C.", listener.Addr(), f.To, f.Message)
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	log := repeats.Count(slog.NewTextHandler(c.log, nil))
	defer log.Flush()
	forwarder := server.New(server.Backend{Caller: relay{sidecar}}, slog.New(log))
	defer forwarder.Shutdown()
	forwarder.ServeForward(listener, func() server.Forward { return f })
	return nil
}

// relay is a server.Caller that makes each call through the sidecar's socket.
type relay struct{ sidecar *api.Client }

func (r relay) Call(ctx context.Context, call server.Call) (*http1.Response, error) {
	req, raw := *call.Request, call.Method == http.MethodConnect
	req.Target = api.Path("/v1/to/{}/{}", call.To.String(), call.Message) + call.Target
	if raw {
		req.Method, req.Target = http.MethodPost, api.Path("/v1/tcp/{}/{}", call.To.String(), call.Message)
	} else if !strings.HasPrefix(call.Target, "/") {
		return nil, protocol.Errorf(protocol.InvalidRequest, "the path must start with /")
	}
	for name, value := range map[string]string{
		localapi.HeaderRole: call.Role, localapi.HeaderWhere: string(call.Where), localapi.HeaderToken: r.sidecar.Token,
	} {
		if value != "" {
			req.Header = req.Header.Add(name, value)
		}
	}
	socket, err := r.sidecar.Dial(ctx)
	if err != nil {
		return nil, err
	}
	hangUp := func() { _ = socket.Close() }
	resp, _, err := (&http1.Trip{Conn: http1.NewConn(socket), Request: &req, Host: "qmesh", Duplex: raw, Cut: hangUp, Done: hangUp}).Run(ctx)
	if err != nil {
		return nil, cmp.Or[error](context.Cause(ctx), protocol.Errorf(protocol.OutcomeUnknown, "the connection to the sidecar broke: %v", err))
	}
	if code := resp.Header.Get(localapi.HeaderError); code != "" {
		defer resp.Close()
		failure := protocol.Errorf(protocol.Code(code), "%s", code)
		body, _ := resp.ReadAll(protocol.MaxJSONSize) // the code alone will do
		_ = json.Unmarshal(body, failure)
		failure.RequestID = resp.Header.Get(localapi.HeaderRequestID)
		return nil, failure
	}
	resp.Header = resp.Header.Without("Connection", "Transfer-Encoding", "Upgrade")
	return resp, nil
}
