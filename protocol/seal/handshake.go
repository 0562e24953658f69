// Package seal encrypts and authenticates calls from one sidecar to another, so that the broker between them can
// neither read nor change them. The two run a TLS 1.3 handshake through the broker, with their mesh certificates, and
// key the calls from its exporter (RFC 8446, section 7.5). docs/security.md has the construction and its limits.
package seal

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
)

// alpn keeps this handshake apart from any other that the same certificates make.
const alpn = "qmesh-seal/1"

// Self is this machine's side of a handshake.
type Self struct {
	ID          string
	Certificate *tls.Certificate
	Roots       pki.Roots
	Now         time.Time // by the clock that certificates end by
}

// Peer is the machine that the broker says is at the other end. Its certificate must say the same.
type Peer struct {
	ID, Name string
}

// flight is the handshake messages that one side sends at a time.
type flight struct {
	// ID ties the responder's two steps together.
	ID      string   `cbor:"1,keyasint"`
	Records []record `cbor:"2,keyasint,omitempty"`
}

type record struct {
	Level tls.QUICEncryptionLevel `cbor:"1,keyasint"`
	Data  []byte                  `cbor:"2,keyasint"`
}

// handshake drives crypto/tls through its interface for QUIC, which yields handshake messages and needs no connection.
// They travel without record protection, which hides only certificates that the broker has issued itself.
type handshake struct {
	conn *tls.QUICConn
	self string
	peer Peer
	done bool
	// began is set by the responder, which holds a handshake between two flights.
	began origin
}

func startHandshake(self Self, peer Peer, initiator bool) (*handshake, error) {
	config := &tls.QUICConfig{TLSConfig: &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: []string{alpn}, SessionTicketsDisabled: true,
		Certificates: []tls.Certificate{*self.Certificate}, ClientAuth: tls.RequireAnyClientCert,
		InsecureSkipVerify: true, // a machine's certificate is for client auth alone, so both sides check it as one
		VerifyConnection: func(state tls.ConnectionState) error {
			leaf := state.PeerCertificates[0]
			switch shown, err := self.Roots.VerifyMachine(leaf, self.Now); {
			case err != nil:
				return err
			case shown.ID != peer.ID || shown.Name != peer.Name:
				return fmt.Errorf("the certificate is that of another machine, %.64q", shown.Name)
			case self.Now.After(leaf.NotAfter):
				return pki.ErrExpired
			}
			return nil
		},
	}}
	h := &handshake{self: self.ID, peer: peer}
	if initiator {
		h.conn = tls.QUICClient(config)
	} else {
		h.conn = tls.QUICServer(config)
	}
	h.conn.SetTransportParameters(nil)
	if err := h.conn.Start(context.Background()); err != nil {
		return nil, err
	}
	return h, nil
}

// step takes the other side's messages, and returns this side's.
func (h *handshake) step(in []record) (out []record, err error) {
	for i := 0; ; i++ {
		for event := h.conn.NextEvent(); event.Kind != tls.QUICNoEvent; event = h.conn.NextEvent() {
			switch event.Kind {
			case tls.QUICWriteData:
				out = append(out, record{event.Level, append([]byte(nil), event.Data...)})
			case tls.QUICHandshakeDone:
				h.done = true
			case tls.QUICErrorEvent:
				return nil, event.Err
			}
		}
		if i == len(in) {
			return out, nil
		}
		if err := h.conn.HandleData(in[i].Level, in[i].Data); err != nil {
			return nil, err
		}
	}
}

func (h *handshake) close() { _ = h.conn.Close() } // its error is the one that step has returned

func (h *handshake) keys() (*keys, error) {
	if !h.done {
		return nil, errors.New("the handshake is incomplete")
	}
	state := h.conn.ConnectionState()
	secret, err := state.ExportKeyingMaterial(exporterLabel, nil, secretSize)
	if err != nil {
		return nil, err
	}
	return newKeys(secret, h.self, h.peer), nil
}

// ErrHandshake wraps a handshake that was carried, and did not verify.
var ErrHandshake = errors.New("the sealing handshake failed")

// initiate takes two round trips. The second tells it that the responder has the keys too.
func initiate(self Self, peer Peer, exchange func(flight []byte) ([]byte, error)) (*keys, error) {
	h, err := startHandshake(self, peer, true)
	if err != nil {
		return nil, err
	}
	defer h.close()
	next := flight{ID: pki.NewID(16)}
	for range 2 {
		if next.Records, err = h.step(next.Records); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrHandshake, err)
		}
		reply, err := exchange(protocol.Marshal(next))
		if err != nil {
			return nil, err
		}
		if next.Records, err = protocol.Unmarshal[[]record](reply); err != nil {
			return nil, fmt.Errorf("%w: its reply is malformed", ErrHandshake)
		}
	}
	k, err := h.keys()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrHandshake, err)
	}
	return k, nil
}
