package calls

import (
	"io"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

// A slow app here takes its steps, which together last much longer than the broker bears silence.
const (
	silence = time.Second
	steps   = 16
)

func slowly(step func()) {
	pace := time.NewTicker(silence / 10)
	defer pace.Stop()
	for range steps {
		<-pace.C
		step()
	}
}

func slowHandler(w http.ResponseWriter, r *http.Request) {
	flush := http.NewResponseController(w).Flush
	switch r.URL.Path {
	case "/jobs/silent":
		<-r.Context().Done()
	case "/jobs/working":
		slowly(func() {})
	case "/jobs/processing":
		slowly(func() { w.WriteHeader(http.StatusProcessing) })
	case "/jobs/download":
		w.Header().Set("Content-Length", strconv.Itoa(steps))
		slowly(func() { _, _ = io.WriteString(w, "x"); _ = flush() })
	case "/jobs/events":
		_ = flush()
		slowly(func() {})
		_, _ = io.WriteString(w, "data: at last\n\n")
	default:
		meshtest.Echo(w, r)
	}
}

func TestSilenceEndsACallAndSignsOfWorkGainTime(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		mesh := meshtest.New(t, func(c *broker.Config) { c.RequestTimeout = protocol.Duration(silence) })
		office, shop := mesh.Pair(slowHandler, transport)
		url := meshtest.App(t, slowHandler) + "/jobs"
		shop.Do(http.MethodPut, "/v1/devices/back", meshtest.JSON(localapi.Device{Type: "press", Handlers: []localapi.Handler{
			{Message: "patient", URL: url, Timeout: protocol.Duration(time.Minute)},
			{Message: "hasty", URL: url, Timeout: protocol.Duration(silence / 2)},
			{Message: "pulled"},
		}})).OK()
		shop.Offer("side", "tray", "forgotten", "")

		replies := make(map[string]<-chan meshtest.Reply)
		succeeding := []string{"print/processing", "print/download", "print/events", "patient/working", "pulled"}
		failing := []string{"print/silent", "hasty/silent", "forgotten"}
		for _, address := range append(succeeding, failing...) {
			replies[address] = later(office.Socket, "shop/"+address, "")
		}
		request := "/v1/requests/" + shop.Do(http.MethodGet, "/v1/devices/back/next", "").OK().Header.Get(localapi.HeaderRequestID)
		upload := newWire(t, office.Dial()).send("PUT /v1/to/shop/print HTTP/1.1\r\n" + chunked + "\r\n")
		slowly(func() {
			upload.send("1\r\nx\r\n")
			meshtest.Equal(t, "the ack's status", shop.Do(http.MethodPost, request+"/ack", "").Status, 204)
		})
		shop.Do(http.MethodPost, request+"/reply", "").OK()
		meshtest.Contains(t, upload.send("0\r\n\r\n").head(), " 200 ", "Content-Length: "+strconv.Itoa(steps))
		for _, address := range succeeding {
			t.Log(address)
			meshtest.Receive(t, address, replies[address]).OK()
		}
		for _, address := range failing {
			t.Log(address)
			meshtest.Receive(t, address, replies[address]).Fails(protocol.Timeout)
		}
	})
}

func TestTheCallersDeadlineCoversTheWholeCall(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		r := newRig(t, transport)
		const deadline = "Qmesh-Timeout: 1s\r\n"
		waiting, working := r.begin("GET", deadline+"\r\n")
		working.send("HTTP/1.1 102 Processing\r\n\r\n")
		uploading, reading := r.begin("PUT", deadline+chunked+"\r\n")
		listening, streaming := r.begin("GET", deadline+"\r\n")
		streaming.send("HTTP/1.1 200 OK\r\n" + chunked + "\r\n")

		meshtest.Contains(t, waiting.head(), "HTTP/1.1 504 ", "Qmesh-Error: timeout")
		uploading.fails(protocol.Timeout)
		meshtest.Equal(t, "the cut answer", listening.ends(), "HTTP/1.1 200 OK\r\n"+toCaller+chunked+"\r\n")
		for _, handler := range []*wire{working, reading, streaming} {
			meshtest.Equal(t, "what follows at the handler", handler.ends(), "")
		}
	})
}

func TestACallerThatHangsUpCancelsTheHandlersRequest(t *testing.T) {
	t.Parallel()
	onBothTransports(t, func(t *testing.T, transport func(*sidecar.Config)) {
		r := newRig(t, transport)
		for _, c := range []struct{ request, answer string }{
			{"\r\n", ""}, {chunked + "\r\n", ""}, {"Content-Length: 999999\r\n\r\n", ""}, {"\r\n", "HTTP/1.1 200 OK\r\n" + chunked + "\r\n"},
		} {
			caller, handler := r.begin("POST", c.request)
			if handler.send(c.answer); c.answer != "" {
				caller.head()
			}
			meshtest.Must(t, caller.Close())
			meshtest.Equal(t, "what follows at the handler", handler.ends(), "")
		}
	})
}
