package access_test

import (
	"bytes"
	"encoding/hex"
	"net/http"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

// frameOfSize returns a request of exactly so many bytes.
func frameOfSize(id uint64, machine string, size int) []byte {
	f := printOn(machine)
	f.ID, f.Action, f.Payload = id, actionRequest, make([]byte, size)
	f.Payload = f.Payload[:2*size-len(must(cbor.Marshal(f)))]
	return must(cbor.Marshal(f))
}

func (c *client) callWithSize(machine string, size int) chan frame {
	id, answer := c.expect()
	c.write(frameOfSize(id, machine, size))
	return answer
}

func TestFrameLimitsFollowTheState(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	for _, c := range []*client{m.provisioning(meshtest.Token), m.pending("new")} {
		c.wait(c.callWithSize("nobody", 10<<10)).fails("invalid connection state")
		c.write(frameOfSize(9, "nobody", 10<<10+1)[:64]) // the rest need not come
		c.closes("message too large")
	}
	c := m.join("office")
	c.wait(c.callWithSize("nobody", 10<<20)).fails("target not connected")
	c.write(frameOfSize(9, "nobody", 10<<20+1)[:64])
	c.closes("message too large")
}

// The broker adds the sender's name and more, which must not take a frame past what its receiver accepts.
func TestAFrameAtTheLimitHarmsNoReceiver(t *testing.T) {
	t.Parallel()
	const limit = 128 << 10
	m := newMesh(t, func(c *broker.Config) { c.MaxMessageSize = limit })
	office, shop := m.join("office"), m.Join("shop", nil, unsealed)
	shop.Offer("front", "printer", "print", meshtest.App(t, func(http.ResponseWriter, *http.Request) {}))
	office.wait(office.callWithSize("shop", limit)).ok()

	client := m.join("client")
	meshtest.Contains(t, office.wait(office.callWithSize("client", limit)).Error, "128KiB")
	answer := office.callWithSize("client", limit-64)
	client.send(frame{ID: client.next().ID, Action: actionResponse, Payload: make([]byte, limit-16)})
	meshtest.Contains(t, office.wait(answer).Error, "128KiB")
	client.undisturbed()
}

func TestMalformedFramesCloseOnlyTheirConnection(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	office, shop, faulty := m.join("office"), m.join("shop"), m.join("faulty").identity
	inFlight := office.start(printOn("shop"))
	open := shop.next()
	for _, row := range []struct{ bytes, text string }{
		{"ff", "not a CBOR map"},
		{hex.EncodeToString([]byte("GET / HTTP/1.1\r\n")), "not a CBOR map"},
		{"a1011c", "starts no CBOR item"},
		{"a1016178", "wrong type"},
		{"a201010102", "comes twice"},
		{"a10561ff", "malformed frame"},
		{"a109" + strings.Repeat("81", 100), "nested"},
		{"a1099affffffff", "elements"},
		{"bf" + strings.Repeat("00", 5000), "elements"},
		{"a1065bffffffffffffffff", "message too large"},
	} {
		c := m.connect(faulty)
		c.write(must(hex.DecodeString(row.bytes)))
		c.closes(row.text)
	}
	shop.send(frame{ID: open.ID, Action: actionResponse})
	office.wait(inFlight).ok()
	meshtest.Until(t, "each is audited", func() bool {
		count := 0
		for _, event := range m.events("frame", "invalid_request") {
			count += event.Count
		}
		return count == 10
	})
}

func TestBadRequestsLeaveTheConnectionOpen(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	c := m.join("office", "admin")
	for _, action := range []int{-1, 4, 1 << 30} {
		c.call(frame{Action: action}).fails("invalid action")
	}
	for _, message := range []string{"self-authorize", "update-client-info", "register-devices", "renew", "admin/client/auth"} {
		for _, payload := range [][]byte{nil, {0xff}, {0x01}, append(bytes.Repeat([]byte{0xa1, 0x00}, 100), 0), {0x9a, 0xff, 0xff, 0xff, 0xff}} {
			c.call(frame{Target: target{Machine: "$system"}, Type: message, Payload: payload, Role: "admin"}).fails("invalid request")
		}
	}
	for _, devices := range [][]device{{{"a b", "printer"}}, {{"front", "@"}}, {{"front", "a"}, {"front", "b"}}} {
		c.call(system("register-devices", deviceList{devices})).fails("invalid request")
	}
	c.call(frame{Target: target{Machine: "office"}, Type: strings.Repeat("x", 1000)}).fails("invalid request")

	// Keys that qconn lacks are ignored whatever they hold, also those that sidecars use.
	id, answer := c.expect()
	c.write(must(cbor.Marshal(struct {
		frame
		Body    string `cbor:"13,keyasint"`
		Unknown []int  `cbor:"99,keyasint"`
	}{frame{ID: id, Action: actionRequest, Target: target{Machine: "office"}, Type: "print"}, "x", []int{1}})))
	c.send(frame{ID: c.next().ID, Action: actionResponse})
	c.wait(answer).ok()
	c.undisturbed()
}

func TestBadAdminRequests(t *testing.T) {
	t.Parallel()
	m := newMesh(t)
	m.enrol(meshtest.Token, "shop")
	for _, door := range []*meshtest.Socket{m.Socket, m.Join("office", []string{"admin"}).Socket} {
		for _, row := range []struct {
			method, path, body string
			code               protocol.Code
		}{
			{"POST", "machines/shop/approve", `{"roles":`, protocol.InvalidRequest},
			{"POST", "machines/shop/approve", `{"roles":"admin"}`, protocol.InvalidRequest},
			{"POST", "machines/shop/approve", `{"role":["admin"]}`, protocol.InvalidRequest},
			{"POST", "machines/shop/approve", `{} {}`, protocol.InvalidRequest},
			{"POST", "machines/shop/approve", `{"roles":["nobody"]}`, protocol.InvalidRequest},
			{"POST", "machines/shop/approve", `{"messages":["a b"]}`, protocol.InvalidRequest},
			{"POST", "machines/shop/approve", strings.Repeat(" ", protocol.MaxJSONSize+1), protocol.TooLarge},
			{"PUT", "machines/shop/roles", `{}`, protocol.InvalidRequest},
			{"PUT", "machines/shop/roles", `{"roles":["nobody"]}`, protocol.InvalidRequest},
			{"POST", "machines/nobody/approve", "", protocol.NotFound},
			{"DELETE", "machines/nobody", "", protocol.NotFound},
			{"DELETE", "provision-tokens/nothing", "", protocol.NotFound},
			{"GET", "machines?limit=0", "", protocol.InvalidRequest},
			{"GET", "audit?limit=many", "", protocol.InvalidRequest},
			{"GET", "audit?since=yesterday", "", protocol.InvalidRequest},
			{"GET", "nothing", "", protocol.NotFound},
		} {
			door.Do(row.method, "/v1/admin/"+row.path, row.body).Fails(row.code)
		}
	}
	meshtest.Equal(t, "the status", m.record("shop").Status, "pending")
}
