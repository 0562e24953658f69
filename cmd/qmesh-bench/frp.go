package main

import (
	"fmt"
	"net"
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
	server, err := l.startWithConfig("frps-"+protocol+".toml", "frps", "-c",
		fmt.Sprintf("%sbindAddr = \"127.0.0.1\"\nbindPort = %[2]d\nquicBindPort = %[2]d\n", common, port))
	if err != nil {
		return nil, err
	}
	err = l.await("frps starts", patience, func() error {
		conn, err := net.Dial("tcp", loopback(port))
		if err != nil {
			return err
		}
		return conn.Close()
	})
	if err != nil {
		return nil, err
	}
	p := &path{name, []*process{server}, dialHTTP("tcp", loopback(visitorPort), "/")}
	for side, config := range map[string]string{
		"proxy":   fmt.Sprintf("[[proxies]]\nname = \"echo\"\nplugin.type = \"unix_domain_socket\"\nplugin.unixPath = %q\n", l.path("app.sock")),
		"visitor": fmt.Sprintf("[[visitors]]\nname = \"way\"\nserverName = \"echo\"\nbindAddr = \"127.0.0.1\"\nbindPort = %d\n", visitorPort),
	} {
		hub, err := l.reach(port)
		if err != nil {
			return nil, err
		}
		client, err := l.startWithConfig("frpc-"+protocol+"-"+side+".toml", "frpc", "-c", fmt.Sprintf(
			"%sserverAddr = \"127.0.0.1\"\nserverPort = %d\nloginFailExit = false\ntransport.protocol = %q\n%stype = \"stcp\"\nsecretKey = \"a-secret\"\n",
			common, hub, protocol, config))
		if err != nil {
			return nil, err
		}
		p.relays = append(p.relays, client)
	}
	return p, nil
}
