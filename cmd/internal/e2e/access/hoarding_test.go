package access_test

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestUnreadAnswersStarveNoOtherMachine(t *testing.T) {
	t.Parallel()
	m, large := newMesh(t), make([]byte, 2<<20)
	office, _ := m.Pair(func(w http.ResponseWriter, r *http.Request) {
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
}

func TestAnUnapprovedLinkThatNeverReadsIsClosed(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	c, err := dial(t, m.Config.Listen, provisioningTLS(meshtest.Token))
	meshtest.Must(t, err)
	const emptyFrame = 0xa0 // each draws a reply many times its size
	c.write(bytes.Repeat([]byte{emptyFrame}, 100_000))
	c.closes("does not read")
}

func TestAnAnswerThatIsReadLateSurvivesARenewal(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	shop, first := m.join("shop"), m.join("office")
	renewed := first.renew()
	first.close()
	old := m.silent(first.identity)
	answer, request := old.start(printOn("shop")), shop.next()
	m.connect(renewed)
	// The lateness is the input: the old link has been given up as mute, and then its answer waits.
	<-time.After(2500 * time.Millisecond)
	shop.send(frame{ID: request.ID, Action: actionResponse, Payload: make([]byte, 1<<20)})
	<-time.After(600 * time.Millisecond)
	meshtest.Equal(t, "the answer's size", len(old.listen().wait(answer).ok().Payload), 1<<20)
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

func TestACleanedUpMachineStillCountsUnderItsToken(t *testing.T) {
	t.Parallel()
	m := newMesh(t, func(c *broker.Config) {
		c.CertLifetime, c.CleanupInterval = protocol.Duration(3*time.Second), protocol.Duration(100*time.Millisecond)
	})
	token := m.provisionToken()
	pending := func() int {
		for _, listed := range meshtest.Decode[localapi.ProvisionTokenList](m.Do(http.MethodGet, "/v1/admin/provision-tokens", "")).Tokens {
			if listed.ID == token.ID {
				return listed.Pending
			}
		}
		return -1
	}
	id := m.enrol(token.Token, "shop")
	meshtest.Until(t, "its record is cleaned up", func() bool { return len(m.Machines()) == 0 })
	meshtest.Equal(t, "pending without the record", pending(), 0)
	m.Stop()
	m.Config.CleanupInterval = protocol.Duration(time.Hour) // or the record goes again at once
	m.Start()
	m.connect(id)
	meshtest.Equal(t, "pending after its return", pending(), 1)
}

func TestAJoinLinkWhoseTokenIsNotTextLeavesTheStateSound(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	shop := m.Machine("shop")
	shop.Config.Broker, shop.Config.ProvisionToken = nil, ""
	up := func(token string) meshtest.Reply {
		return shop.Do(http.MethodPost, "/v1/up", `{"join":"qmesh://`+token+"@"+m.Config.Listen+`"}`)
	}
	shop.Start()
	meshtest.Contains(t, up(meshtest.Token+"%ff").Fails(protocol.InvalidRequest).Message, "not text")
	shop.Stop()
	shop.Start()
	up(meshtest.Token).OK()
	shop.Reaches(localapi.Pending)
}
