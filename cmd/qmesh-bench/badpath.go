package main

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"strconv"
	"time"
)

// reach returns the port by which one machine reaches a hub: that of a relay which delays and drops, if one is asked for.
func (l *lab) reach(hub int) (int, error) {
	if l.delay == 0 {
		return hub, nil
	}
	port := freePort()
	_, err := l.startRole(fmt.Sprint("path-", port), "bad-path", loopback(port), loopback(hub), (l.delay / 2).String(), fmt.Sprint(l.loss))
	return port, err
}

// relayBadly passes UDP from one address to another, each way after a delay and with a share lost.
func relayBadly(_ context.Context, args []string) error {
	delay, err := time.ParseDuration(args[2])
	if err != nil {
		return err
	}
	loss, err := strconv.ParseFloat(args[3], 64)
	if err != nil {
		return err
	}
	socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(args[0])))
	if err != nil {
		return err
	}
	_ = socket.SetReadBuffer(8 << 20) // the system may grant less
	type packet struct {
		data []byte
		to   netip.AddrPort
		due  time.Time
	}
	held := make(chan packet, 1<<16)
	go func() {
		for p := range held {
			time.Sleep(time.Until(p.due))
			_, _ = socket.WriteToUDPAddrPort(p.data, p.to) // one more loss
		}
	}()
	hub, machine, room := netip.MustParseAddrPort(args[1]), netip.AddrPort{}, make([]byte, 1<<16)
	for {
		n, from, err := socket.ReadFromUDPAddrPort(room)
		if err != nil {
			return err
		}
		to := machine
		if from != hub {
			machine, to = from, hub
		}
		if rand.Float64() >= loss {
			held <- packet{bytes.Clone(room[:n]), to, time.Now().Add(delay)}
		}
	}
}
