package main

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"io"
	"runtime"
	"slices"
	"sync"

	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/pki"
	"github.com/qmesh/qmesh/protocol/seal"
)

// callerHeaders are those by which a handler learns who calls.
const callerHeaders = "\r\nQmesh-App: root\r\nQmesh-From: caller\r\nQmesh-Role: caller\r\nQmesh-Device: app\r\nQmesh-Message: echo\r\n" +
	"Qmesh-Request-Id: 0123456789abcdef01234567\r\n"

// wire is what the sealed relays add to the bare ones, and no design could leave out: a frame for each call, with its names and
// an ID; sealing; and the caller's headers for an HTTP app. They still parse no request, check no right and keep no call.
type wire struct {
	aead   cipher.AEAD
	shared bool // a connection carries many calls, each of small bytes

	mu      sync.Mutex
	sealed  uint64
	segment []byte
}

func newWire(shared bool) (*wire, error) {
	block, err := aes.NewCipher(make([]byte, 32)) // only the cost counts
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	return &wire{aead: aead, shared: shared}, err
}

func (w *wire) send(e *bareEdge, id uint64, data []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	size := len(data)
	if w.shared {
		size = small
	}
	for call := range slices.Chunk(data, size) {
		var label [seal.Overhead - 16]byte
		w.sealed++
		binary.BigEndian.PutUint64(label[:], w.sealed)
		w.segment = append(w.segment[:0], label[:]...)
		w.segment = w.aead.Seal(w.segment, w.segment[:w.aead.NonceSize()], call, nil)
		m := protocol.Message{ID: id, Action: protocol.ActionResponse, Payload: w.segment, Enveloped: true}
		if e.app == "" {
			m.Action, m.Target, m.Type, m.Role = protocol.ActionRequest, protocol.Target{Machine: "handler", Device: "app"}, message, "caller"
			m.Peer, m.RequestID = "0123456789abcdef0123456789abcdef", pki.NewID(protocol.RequestIDSize)
		}
		if err := e.link.Send(&m); err != nil {
			return err
		}
	}
	return nil
}

// open returns nothing for a broken seal, which the caller then notices.
func (w *wire) open(m *protocol.Message) []byte {
	label, sealed := m.Payload[:seal.Overhead-16], m.Payload[seal.Overhead-16:]
	plain, _ := w.aead.Open(sealed[:0], label[:w.aead.NonceSize()], sealed, nil)
	if !w.shared && m.Action == protocol.ActionRequest {
		return bytes.Replace(plain, []byte("\r\n"), []byte(callerHeaders), 1)
	}
	return plain
}

// gatherer writes in batches, for as long as the process runs.
type gatherer struct {
	wake chan struct{}

	mu       sync.Mutex
	gathered []byte
}

func gather(out io.Writer) *gatherer {
	g := &gatherer{wake: make(chan struct{}, 1)}
	go func() {
		var batch []byte
		for range g.wake {
			runtime.Gosched()
			g.mu.Lock()
			batch, g.gathered = g.gathered, batch[:0]
			g.mu.Unlock()
			_, _ = out.Write(batch) // a fault shows in the reading
		}
	}()
	return g
}

func (g *gatherer) Write(data []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.gathered) == 0 {
		select {
		case g.wake <- struct{}{}:
		default:
		}
	}
	g.gathered = append(g.gathered, data...)
	return len(data), nil
}
