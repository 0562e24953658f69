package calls

import (
	"math/rand/v2"
	"net/http"
	"strconv"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

const next = "/v1/devices/front/next"

func pullingPair(t *testing.T, tune ...func(*sidecar.Config)) (office, shop *meshtest.Machine) {
	mesh := meshtest.New(t)
	office, shop = mesh.Join("office", nil, tune...), mesh.Join("shop", nil, tune...)
	shop.Offer("front", "printer", "print", "")
	return office, shop
}

func routeOf(pulled meshtest.Reply) string {
	return "/v1/requests/" + pulled.OK().Header.Get(localapi.HeaderRequestID)
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}

func TestAnAppPullsAndReplies(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		office, shop := pullingPair(t, transport)
		for _, size := range []int{0, 10, 3 << 20} {
			body := noise(size)
			call := later(office.Socket, "@printer/print/7?copies=2", body, "X-Job", "a", localapi.HeaderPath, "/forged")
			pulled := shop.Do(http.MethodGet, next, "").OK()
			for name, want := range map[string]string{
				"Qmesh-Method": "POST", "Qmesh-Path": "/7?copies=2", "Qmesh-From": "office", "Qmesh-Device": "front", "Qmesh-Message": "print", "X-Job": "a",
			} {
				meshtest.Equal(t, name, pulled.Header.Values(name), []string{want})
			}
			meshtest.Equal(t, "the request is intact", pulled.Body == body, true)
			reply := routeOf(pulled) + "/reply"
			shop.Do(http.MethodPost, reply, "", localapi.HeaderStatus, "102").Fails(protocol.InvalidRequest)
			sent := shop.Do(http.MethodPost, reply, body+"!", localapi.HeaderStatus, "418", "X-Result", "b", localapi.HeaderFrom, "bank")
			meshtest.Equal(t, "the reply's status", sent.Status, 204)
			answer := meshtest.Receive(t, "the answer", call)
			meshtest.Equal(t, "the answer is intact", answer.Status == 418 && answer.Body == body+"!", true)
			meshtest.Equal(t, "its headers", answer.Header, http.Header{
				"Content-Length": {strconv.Itoa(size + 1)}, "X-Result": {"b"}, "Qmesh-From": {"shop"}, "Qmesh-Device": {"front"},
				"Qmesh-Request-Id": pulled.Header.Values(localapi.HeaderRequestID),
			})
			shop.Do(http.MethodPost, reply, "again").Fails(protocol.RequestGone)
		}
	})
}

func TestAPollEndsEmptyOrSaysWhatIsWrong(t *testing.T) {
	t.Parallel()
	_, shop := pullingPair(t)
	shop.Offer("back", "printer", "print", meshtest.App(t, meshtest.Echo))
	for _, wait := range []string{"0", "20ms"} {
		meshtest.Equal(t, "the status", shop.Do(http.MethodGet, next+"?wait="+wait, "").Status, 204)
	}
	for _, wait := range []string{"5", "soon", "2h"} {
		meshtest.Contains(t, shop.Do(http.MethodGet, next+"?wait="+wait, "").Fails(protocol.InvalidRequest).Message, "wait")
	}
	shop.Do(http.MethodGet, "/v1/devices/back/next", "").Fails(protocol.InvalidRequest)
	shop.Do(http.MethodGet, "/v1/devices/side/next", "").Fails(protocol.DeviceNotFound)
	gone := shop.Do(http.MethodPost, "/v1/requests/unknown/ack", "")
	gone.Fails(protocol.RequestGone)
	meshtest.Equal(t, "the status", gone.Status, 410)
}

func TestAPollThatHungUpLosesNoRequest(t *testing.T) {
	t.Parallel()
	office, shop := pullingPair(t)
	for _, size := range []int{1, 100 << 10} {
		meshtest.Must(t, newWire(t, shop.Dial()).send("GET "+next+" HTTP/1.1\r\n\r\n").Close())
		call := later(office.Socket, "@printer/print", noise(size))
		pulled := shop.Do(http.MethodGet, next, "")
		shop.Do(http.MethodPost, routeOf(pulled)+"/reply", pulled.Body).OK()
		answer := meshtest.Receive(t, "the answer", call)
		meshtest.Equal(t, "the answer is intact", answer.Status == 200 && answer.Body == noise(size), true)
	}
}

func TestAPulledRequestEndsWithEitherApp(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		office, shop := pullingPair(t, transport)
		caller := newWire(t, office.Dial()).send("GET /v1/to/@printer/print HTTP/1.1\r\n\r\n")
		request := routeOf(shop.Do(http.MethodGet, next, ""))
		meshtest.Must(t, caller.Close())
		meshtest.Until(t, "an ack is refused", func() bool { return shop.Do(http.MethodPost, request+"/ack", "").Code() == protocol.RequestGone })
		shop.Do(http.MethodPost, request+"/reply", "late").Fails(protocol.RequestGone)

		call := later(office.Socket, "@printer/print", noise(3<<20))
		puller := newWire(t, shop.Dial()).send("GET " + next + " HTTP/1.1\r\n\r\n")
		puller.head()
		meshtest.Must(t, puller.Close())
		meshtest.Receive(t, "the answer", call).Fails(protocol.HandlerFailed)
		meshtest.Equal(t, "the status of the next poll", shop.Do(http.MethodGet, next+"?wait=0", "").Status, 204)
	})
}
