package cli

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func (c *cli) device() *cobra.Command {
	return group("device", "Add, list and remove this machine's devices", c.deviceAdd(), c.deviceList(), c.deviceRemove())
}

func (c *cli) deviceAdd() *cobra.Command {
	var device localapi.Device
	var handlers []string
	var timeout, health string
	var command *cobra.Command
	command = c.command("add NAME", "Add a device, or replace it", `  qmesh device add front --type printer --handle print=http://127.0.0.1:9000/jobs
  qmesh device add scale --type scale --handle weigh=unix:///run/scale.sock:/v1 --timeout 5m
  qmesh device add back --type printer --handle print=http://127.0.0.1:9001/jobs --health /healthz
  qmesh device add desk --type clerk --handle sign        # an app pulls these`,
		func(ctx context.Context, args []string) error {
			var limit protocol.Duration
			if err := limit.UnmarshalText([]byte(timeout)); err != nil {
				return misuse("--timeout: %v", err)
			}
			device.Name = args[0]
			for _, handler := range handlers {
				message, url, _ := strings.Cut(handler, "=")
				if strings.Contains(message, "://") {
					return misuse("--handle: put the message type before the URL, as MESSAGE=URL")
				}
				device.Handlers = append(device.Handlers, localapi.Handler{Message: message, URL: url, Timeout: limit})
			}
			if command.Flags().Changed("health") {
				if err := giveHealth(device.Handlers, health); err != nil {
					return err
				}
			}
			return c.putDevice(ctx, c.asApp(), device)
		})
	flags := command.Flags()
	flags.StringVar(&device.Type, "type", "", "the device's `TYPE`, which callers name as @TYPE")
	flags.StringArrayVar(&handlers, "handle", nil, "a message type and where it goes, as `MESSAGE=URL`; may be repeated")
	flags.StringVar(&timeout, "timeout", "", "how long the handlers may take, as a `DURATION`")
	flags.StringVar(&health, "health", "", "a `CHECK` for the handlers with a URL: a path to GET from their host, or tcp to connect")
	return required(command, "type", "handle")
}

// giveHealth leaves out the handlers that pull, which have nothing to check.
func giveHealth(handlers []localapi.Handler, health string) error {
	if health == "" {
		return misuse("--health: write a path such as /healthz, or tcp")
	}
	err := misuse("--health: no handler has a URL to check")
	for i := range handlers {
		if handlers[i].URL != "" {
			handlers[i].Health, err = health, nil
		}
	}
	return err
}

// healthWord is empty for a device with no verdict.
func healthWord(healthy *bool) string {
	switch {
	case healthy == nil:
		return ""
	case *healthy:
		return "healthy"
	}
	return "unhealthy"
}

func required(command *cobra.Command, flags ...string) *cobra.Command {
	for _, flag := range flags {
		if err := command.MarkFlagRequired(flag); err != nil {
			panic(err)
		}
	}
	return command
}

func (c *cli) putDevice(ctx context.Context, client *api.Client, device localapi.Device) error {
	if err := protocol.CheckName("device name", device.Name); err != nil {
		return err
	}
	_, status, err := api.Exchange[localapi.Device](ctx, client, http.MethodPut, api.Path("/v1/devices/{}", device.Name), &device)
	switch {
	case err != nil:
		return err
	case status == http.StatusAccepted:
		c.say("The device %s is stored, and takes calls once this machine is connected.", device.Name)
	default:
		c.say("The device %s takes calls.", device.Name)
	}
	return nil
}

func (c *cli) deviceList() *cobra.Command {
	var mesh bool
	var deviceType string
	var where protocol.Selector
	command := c.withJSON(c.command("list", "List the devices", "  qmesh device list\n  qmesh device list --mesh --type printer", func(ctx context.Context, _ []string) error {
		if mesh {
			return c.listMesh(ctx, deviceType, where)
		}
		if deviceType != "" || where != "" {
			return misuse("--type and --where go with --mesh")
		}
		list, err := api.Get[localapi.DeviceList](ctx, c.asApp(), "/v1/devices")
		if err != nil {
			return err
		}
		var rows [][]string
		checked := false
		for _, device := range list.Devices {
			for _, handler := range device.Handlers {
				checked = checked || handler.Health != ""
				timeout := ""
				if handler.Timeout > 0 {
					timeout = handler.Timeout.String()
				}
				rows = append(rows, []string{
					device.Name, device.Type, handler.Message, cmp.Or(handler.URL, "(pulled)"), timeout, handler.Health, healthWord(device.Healthy),
				})
			}
		}
		header := "NAME TYPE MESSAGE HANDLER TIMEOUT"
		if checked {
			header += " CHECK HEALTH"
		}
		return listing(c, list, rows, "This machine has no devices. Add one with: qmesh device add",
			header, func(row []string) []string { return row[:len(strings.Fields(header))] })
	}))
	command.Flags().BoolVar(&mesh, "mesh", false, "list the online devices that this machine may call, and not its own")
	command.Flags().StringVar(&deviceType, "type", "", "with --mesh: only those of this `TYPE`")
	whereFlag(command, &where, "with --mesh: only those on machines")
	return command
}

func (c *cli) listMesh(ctx context.Context, deviceType string, where protocol.Selector) error {
	query := url.Values{"type": {deviceType}}
	if where != "" {
		query.Set("where", string(where))
	}
	list, err := api.Get[localapi.MeshDeviceList](ctx, c.asApp(), "/v1/mesh/devices?"+query.Encode())
	if err != nil {
		return err
	}
	if list.Where != where {
		return errNoSelectors("sidecar")
	}
	header := "MACHINE NAME TYPE MESSAGES"
	if slices.ContainsFunc(list.Devices, func(d localapi.MeshDevice) bool { return d.Healthy != nil }) {
		header += " HEALTH"
	}
	return listing(c, list, list.Devices, "No device that this machine may call is online.", header, func(d localapi.MeshDevice) []string {
		return []string{d.Machine, d.Name, d.Type, commas(d.Messages), healthWord(d.Healthy)}[:len(strings.Fields(header))]
	})
}

func (c *cli) deviceRemove() *cobra.Command {
	return c.command("remove NAME", "Remove a device", "  qmesh device remove front", func(ctx context.Context, args []string) error {
		err := api.Delete(ctx, c.asApp(), api.Path("/v1/devices/{}", args[0]))
		if err == nil {
			c.say("The device %s is removed.", args[0])
		}
		return err
	})
}
