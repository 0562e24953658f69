//go:build system

// These move hundreds of megabytes, which is too slow for the race detector.

package access_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

func TestUnreadAnswersStarveNoOtherMachineOrHandler(t *testing.T) {
	t.Parallel()
	m, large := newMesh(t), make([]byte, 2<<20)
	office, shop := m.Pair(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			_, _ = w.Write(large)
		}
	})
	other := m.Join("other", nil)
	for unread := 0; ; unread++ {
		conn, status := office.Dial(), make([]byte, len("HTTP/1.1 200"))
		meshtest.Must(t, conn.SetDeadline(time.Now().Add(meshtest.Patience)))
		_, err := io.WriteString(conn, "GET /v1/to/@printer/print HTTP/1.1\r\n\r\n")
		meshtest.Must(t, err)
		_, err = io.ReadFull(conn, status)
		if meshtest.Must(t, err); string(status) != "HTTP/1.1 200" {
			meshtest.Equal(t, "the refusal", string(status), "HTTP/1.1 429")
			break
		}
		meshtest.Equal(t, "the unread answers are bounded", unread < 512, true)
	}
	other.Call("@printer/print", "").OK()
	shop.Offer("scale", "scale", "weigh", meshtest.App(t, meshtest.Echo))
	office.Call("@scale/weigh", "").OK()
}

func TestLargeFramesInFlightAreBounded(t *testing.T) {
	t.Parallel()
	const size, fit = 2 << 20, 32
	m := newMesh(t)
	shop, noisy, office := m.join("shop"), m.join("noisy"), m.Join("office", nil, unsealed)
	body, replies := strings.Repeat("x", size), make(chan meshtest.Reply, fit)
	var held []uint64
	for range fit {
		noisy.start(frame{Target: target{Machine: "shop"}, Type: "print", Payload: []byte(body)})
		held = append(held, shop.next().ID)
		go func() { replies <- office.Call("shop/print", body) }()
		held = append(held, shop.next().ID)
		for _, id := range held {
			shop.send(frame{ID: id, Action: actionAck})
		}
	}
	meshtest.Contains(t, noisy.wait(noisy.callWithSize("shop", size)).Error, "64MiB in large requests")
	refusal := office.Call("shop/print", body)
	meshtest.Contains(t, refusal.Fails(protocol.Busy).Message, "64MiB")
	meshtest.Equal(t, "Retry-After", refusal.Header.Get("Retry-After"), "1")
	passes(noisy, shop, printOn("shop"))

	for _, id := range held {
		shop.send(frame{ID: id, Action: actionResponse})
	}
	for range fit {
		meshtest.Receive(t, "an answer", replies).OK()
	}
	passes(noisy, shop, frame{Target: target{Machine: "shop"}, Type: "print", Payload: []byte(body)})
}
