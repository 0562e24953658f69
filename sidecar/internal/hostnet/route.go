package hostnet

import (
	"net"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Route is how packets to one address leave this host. It is comparable, and the zero value means that they cannot.
type Route struct {
	source, gateway netip.Addr
	device          int
	// carrier tells of a move between two networks that give out the same addresses.
	carrier bool
}

// RouteTo asks as "ip route get" does, so rules and metrics count.
func RouteTo(address netip.Addr) (route Route) {
	answer, err := askRoute(address.Unmap())
	if err != nil {
		return Route{}
	}
	for answer.Next() {
		switch answer.Type() {
		case unix.RTA_PREFSRC:
			route.source, _ = netip.AddrFromSlice(answer.Bytes())
		case unix.RTA_GATEWAY:
			route.gateway, _ = netip.AddrFromSlice(answer.Bytes())
		case unix.RTA_OIF:
			route.device = int(answer.Uint32())
		}
	}
	if device, err := net.InterfaceByIndex(route.device); err == nil {
		route.carrier = device.Flags&net.FlagRunning != 0
	}
	return route
}

func askRoute(address netip.Addr) (*netlink.AttributeDecoder, error) {
	kernel, err := netlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, err
	}
	defer kernel.Close()
	destination, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: unix.RTA_DST, Data: address.AsSlice()}})
	if err != nil {
		return nil, err
	}
	question := [unix.SizeofRtMsg]byte{unix.AF_INET6, byte(address.BitLen())} // a struct rtmsg: the family, the prefix's length
	if address.Is4() {
		question[0] = unix.AF_INET
	}
	answers, err := kernel.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.RTM_GETROUTE, Flags: netlink.Request}, Data: append(question[:], destination...),
	})
	if err != nil {
		return nil, err
	}
	if len(answers) == 0 || len(answers[0].Data) < unix.SizeofRtMsg {
		return nil, unix.EBADMSG
	}
	return netlink.NewAttributeDecoder(answers[0].Data[unix.SizeofRtMsg:])
}
