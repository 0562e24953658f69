//go:build system

package access_test

import (
	"crypto/tls"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/broker/etcdtest"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

func TestQconnClientsCallAcrossBrokers(t *testing.T) {
	t.Parallel()
	onEtcd := meshtest.OnEtcd(t, etcdtest.New(t, 1))
	east, west := newMesh(t, onEtcd), newMesh(t, onEtcd)
	office, shop := east.join("office"), west.join("shop")
	meshtest.Equal(t, "the caller", passes(office, shop, printOn("shop")).From.Machine, "office")
	passes(shop, office, printOn("office"))

	answer := office.start(printOn("shop"))
	request := shop.next()
	shop.send(frame{ID: request.ID, Action: actionAck})
	meshtest.Receive(t, "the ack", office.acks)
	shop.send(frame{ID: request.ID, Action: actionResponse, Error: "out of paper"})
	office.wait(answer).fails("out of paper")

	east.revoke("shop")
	shop.closes("revoked")
	west.shutOut(shop.identity, "revoked")
}

// opensTrunk greets as a broker does, and reports whether it is told of a machine.
func (m mesh) opensTrunk(certificate tls.Certificate) (told bool) {
	type hello struct {
		Build   protocol.Build `cbor:"1,keyasint"`
		Address string         `cbor:"2,keyasint"`
	}
	conn, err := link.DialTCP(m.t.Context(), must(new(net.Dialer).DialContext(m.t.Context(), "tcp", m.Config.Listen)), &tls.Config{
		NextProtos: []string{protocol.ALPNQmesh}, InsecureSkipVerify: true, Certificates: []tls.Certificate{certificate},
	})
	if err != nil {
		return false
	}
	greeting := protocol.Marshal(hello{protocol.ThisBuild("test"), meshtest.FreeAddress(m.t)})
	_ = conn.Send(&protocol.Message{Action: protocol.ActionRequest, Type: "broker-hello", Payload: greeting}) // a refusal ends Run
	_ = conn.Run(func(message *protocol.Message, _ *link.BodyReader) {
		if told = told || message.Type == "whereabouts"; message.Action == protocol.ActionResponse {
			conn.Close(link.ReasonDone, "")
		}
	})
	return told
}

func TestOnlyABrokersCertificateOpensATrunk(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	newCA := func(name string) *pki.Authority {
		cert, key, err := pki.GenerateAuthority(time.Now())
		meshtest.Must(t, err)
		meshtest.Must(t, os.WriteFile(filepath.Join(folder, name+".pem"), cert, 0o600))
		meshtest.Must(t, os.WriteFile(filepath.Join(folder, name+".key"), key, 0o600))
		return must(pki.LoadAuthority(cert, key))
	}
	asBroker := func(ca *pki.Authority) tls.Certificate {
		return *must(ca.IssueBroker([]string{"hub"}, time.Now(), time.Hour))
	}
	own, other := newCA("own"), newCA("other")
	m := newMesh(t, meshtest.OnEtcd(t, etcdtest.New(t, 1)), func(c *broker.Config) {
		c.CACertFile, c.CAKeyFile = filepath.Join(folder, "own.pem"), filepath.Join(folder, "own.key")
	})
	m.join("shop")
	admin := m.join("office", "admin")
	meshtest.Equal(t, "for a broker", m.opensTrunk(asBroker(own)), true)
	meshtest.Equal(t, "for another mesh's broker", m.opensTrunk(asBroker(other)), false)
	meshtest.Equal(t, "for an admin machine", m.opensTrunk(tls.Certificate{Certificate: [][]byte{admin.cert.Raw}, PrivateKey: admin.key}), false)
}
