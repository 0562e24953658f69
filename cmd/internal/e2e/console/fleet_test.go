package console

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/fxamacker/cbor/v2"
	"github.com/quic-go/quic-go"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// perToken stays within what one provisioning token may ask for at once.
const perToken = protocol.MaxPendingPerToken

func shops(count int) []string {
	names := make([]string, count)
	for i := range names {
		names[i] = fmt.Sprintf("shop-%05d", i)
	}
	return names
}

// provision leaves machines waiting for approval, with no sidecar behind them.
func (s site) provision(names ...string) {
	s.T.Helper()
	for batch := range slices.Chunk(names, perToken) {
		token := meshtest.Decode[localapi.ProvisionToken](s.Do(http.MethodPost, "/v1/admin/provision-tokens", ""))
		s.provisionWith(token.Token, batch)
	}
}

func (s site) provisionWith(token string, names []string) {
	t, tokenKey := s.T, pki.DeriveTokenKey(token)
	ca, err := tokenKey.CA()
	meshtest.Must(t, err)
	own, err := ca.ClientCertificate(time.Now())
	meshtest.Must(t, err)
	conn, err := quic.DialAddr(t.Context(), s.address, &tls.Config{
		NextProtos: []string{protocol.ALPNQconn}, ServerName: tokenKey.ServerName, Certificates: []tls.Certificate{*own}, InsecureSkipVerify: true,
	}, nil)
	meshtest.Must(t, err)
	defer func() { _ = conn.CloseWithError(0, "") }()
	stream, err := conn.OpenStream()
	meshtest.Must(t, err)
	replies := cbor.NewDecoder(stream)
	for i, name := range names {
		key, err := pki.NewKey()
		meshtest.Must(t, err)
		csr, err := pki.NewCSR(name, key)
		meshtest.Must(t, err)
		_, err = stream.Write(protocol.Marshal(protocol.Message{
			ID: uint64(i + 1), Action: protocol.ActionRequest, Target: protocol.Target{Machine: "$system"},
			Type: protocol.MsgProvision, Payload: protocol.Marshal(protocol.Provision{Hostname: name, CSR: csr}),
		}))
		meshtest.Must(t, err)
		var reply protocol.Message
		meshtest.Must(t, replies.Decode(&reply))
		meshtest.Equal(t, "the fault in provisioning "+name, reply.Error, "")
	}
}
