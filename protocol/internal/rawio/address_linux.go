package rawio

import (
	"encoding/binary"
	"net"
	"slices"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A sockaddr_in6 has room for a sockaddr_in, and both have their port in the same place, in network order.

func port(name *unix.RawSockaddrInet6) []byte { return (*[2]byte)(unsafe.Pointer(&name.Port))[:] }

func asIPv4(name *unix.RawSockaddrInet6) *unix.RawSockaddrInet4 {
	return (*unix.RawSockaddrInet4)(unsafe.Pointer(name))
}

func decodeAddress(name *unix.RawSockaddrInet6) *net.UDPAddr {
	address := &net.UDPAddr{Port: int(binary.BigEndian.Uint16(port(name)))}
	if name.Family == unix.AF_INET {
		address.IP = slices.Clone(asIPv4(name).Addr[:])
		return address
	}
	address.IP = slices.Clone(name.Addr[:])
	if name.Scope_id != 0 {
		address.Zone = strconv.FormatUint(uint64(name.Scope_id), 10)
	}
	return address
}

func encodeAddress(name *unix.RawSockaddrInet6, address *net.UDPAddr, ipv6 bool) (size uint32) {
	binary.BigEndian.PutUint16(port(name), uint16(address.Port))
	if ipv6 {
		name.Family, name.Addr = unix.AF_INET6, address.AddrPort().Addr().As16()
		return unix.SizeofSockaddrInet6
	}
	name.Family, asIPv4(name).Addr = unix.AF_INET, [4]byte(address.IP.To4())
	return unix.SizeofSockaddrInet4
}
