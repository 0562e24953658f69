package main

import (
	"fmt"
	"os/exec"
)

func haveFRP() bool {
	_, noServer := exec.LookPath("frps")
	_, noClient := exec.LookPath("frpc")
	return noServer == nil && noClient == nil
}

// startFRP runs visitor - server - proxy with stcp, at frp's defaults, which have TLS and multiplexing on. The protocol
// is "quic" or "tcp".
func startFRP(l *lab, name, protocol string) (*path, error) {
	port, visitorPort := freePort(), freePort()
	const common = "log.level = \"warn\"\nauth.token = \"a-token-for-the-benchmark\"\n"
	hubs, host, err := l.hub()
	if err != nil {
		return nil, err
	}
	server, err := l.startIn(hubs, "frps-"+protocol+".toml", "frps", "-c",
		fmt.Sprintf("%sbindAddr = %q\nbindPort = %[3]d\nquicBindPort = %[3]d\n", common, host, port))
	if err != nil {
		return nil, err
	}
	err = l.await("frps starts", patience, func() error {
		conn, err := dialIn(hubs, port)()
		if err != nil {
			return err
		}
		return conn.Close()
	})
	if err != nil {
		return nil, err
	}
	p := &path{name: name, relays: []*process{server}}
	for side, config := range map[string]string{
		"proxy":   fmt.Sprintf("[[proxies]]\nname = \"echo\"\nplugin.type = \"unix_domain_socket\"\nplugin.unixPath = %q\n", l.path("app.sock")),
		"visitor": fmt.Sprintf("[[visitors]]\nname = \"way\"\nserverName = \"echo\"\nbindAddr = \"127.0.0.1\"\nbindPort = %d\n", visitorPort),
	} {
		where, hub, err := l.machine()
		if err != nil {
			return nil, err
		}
		if side == "visitor" {
			p.dial = dialIn(where, visitorPort)
		}
		client, err := l.startIn(where, "frpc-"+protocol+"-"+side+".toml", "frpc", "-c", fmt.Sprintf(
			"%sserverAddr = %q\nserverPort = %d\nloginFailExit = false\ntransport.protocol = %q\n%stype = \"stcp\"\nsecretKey = \"a-secret\"\n",
			common, hub, port, protocol, config))
		if err != nil {
			return nil, err
		}
		p.relays = append(p.relays, client)
	}
	return p, nil
}

// dialIn reaches a port on the loopback of a namespace.
func dialIn(where *namespace, port int) func() (caller, error) {
	return func() (c caller, err error) {
		err = where.do(func() (err error) {
			c, err = dialHTTP("tcp", loopback(port), "/")()
			return err
		})
		return c, err
	}
}
