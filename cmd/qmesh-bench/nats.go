package main

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"time"

	natsserver "github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/qmesh/qmesh/protocol/pki"
)

// startNATS runs leaf - hub - leaf, with TLS between them. Apps reach their leaf in plain text, as they do a sidecar.
func startNATS(l *lab, name string) (*path, error) {
	if err := writeNATSCertificates(l); err != nil {
		return nil, err
	}
	hubPort, callerPort, appPort := freePort(), freePort(), freePort()
	leaf := func(port int) string {
		return fmt.Sprintf("listen: %q\nleafnodes {remotes: [{url: \"tls://%s\", tls: {ca_file: %q}}]}", loopback(port), loopback(hubPort), l.path("nats-ca.pem"))
	}
	p := &path{name: name}
	for i, config := range []string{
		fmt.Sprintf("listen: %q\nleafnodes {listen: %q, tls: {cert_file: %[3]q, key_file: %[3]q}}", loopback(freePort()), loopback(hubPort), l.path("nats.pem")),
		leaf(callerPort), leaf(appPort),
	} {
		file := fmt.Sprintf("nats-%d.conf", i)
		if err := os.WriteFile(l.path(file), []byte(config), 0o600); err != nil {
			return nil, err
		}
		server, err := l.startRole(file, "nats-server", l.path(file))
		if err != nil {
			return nil, err
		}
		p.relays = append(p.relays, server)
	}
	if _, err := l.startRole("nats-app", "nats-app", loopback(appPort)); err != nil {
		return nil, err
	}
	conn, err := connectNATS(loopback(callerPort))
	p.dial = sharedCaller(func(body []byte) ([]byte, error) {
		reply, err := conn.Request(message, body, patience)
		if err != nil {
			return nil, err
		}
		return reply.Data, nil
	}).dial
	return p, err
}

func connectNATS(address string) (*nats.Conn, error) {
	return nats.Connect(address, nats.RetryOnFailedConnect(true), nats.ReconnectWait(100*time.Millisecond))
}

func writeNATSCertificates(l *lab) error {
	caPEM, caKey, err := pki.GenerateAuthority(time.Now())
	if err != nil {
		return err
	}
	ca, err := pki.LoadAuthority(caPEM, caKey)
	if err != nil {
		return err
	}
	pair, err := ca.IssueBroker([]string{"127.0.0.1"}, time.Now(), 24*time.Hour)
	if err != nil {
		return err
	}
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	both := append(pki.EncodeCertificates(pair.Leaf), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	return errors.Join(err, os.WriteFile(l.path("nats-ca.pem"), caPEM, 0o600), os.WriteFile(l.path("nats.pem"), both, 0o600))
}

func serveNATS(ctx context.Context, args []string) error {
	config, err := natsserver.ProcessConfigFile(args[0])
	if err != nil {
		return err
	}
	config.NoSigs = true
	server, err := natsserver.NewServer(config)
	if err != nil {
		return err
	}
	server.Start()
	<-ctx.Done()
	return nil
}

func answerNATS(ctx context.Context, args []string) error {
	conn, err := connectNATS(args[0])
	if err != nil {
		return err
	}
	if _, err := conn.Subscribe(message, func(m *nats.Msg) { _ = m.Respond(m.Data) }); err != nil { // the caller checks what it gets
		return err
	}
	<-ctx.Done()
	return nil
}
