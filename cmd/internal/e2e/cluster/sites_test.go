//go:build system

package cluster

import (
	"io"
	"net/http"
	"slices"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestASiteSpansBrokers(t *testing.T) {
	t.Parallel()
	_, east, west := two(t, func(c *broker.Config) {
		c.Roles = []broker.Role{
			{Name: "till", Submit: []string{"print", "log/sales-$site", "secret/pin"}, To: "site=$site"},
			{Name: "printer", Provide: []string{"print", "log/sales-$site"}},
		}
	})
	place := func(admin *meshtest.Mesh, name, site string) {
		admin.Do(http.MethodPut, "/v1/admin/machines/"+name+"/labels", `{"labels":{"site":"`+site+`"}}`).OK()
	}
	app := meshtest.App(t, func(w http.ResponseWriter, req *http.Request) {
		_, _ = io.WriteString(w, req.Header.Get(localapi.HeaderSite))
		if req.URL.Path == "/stream" {
			_ = http.NewResponseController(w).Flush()
			<-req.Context().Done()
		}
	})
	till, paris, lyon := east.Join("till", []string{"till"}), west.Join("paris", []string{"printer"}), east.Join("lyon", []string{"printer"})
	paris.Offer("front", "printer", "print", app)
	lyon.Offer("front", "printer", "print", app)
	place(west, "till", "paris")
	place(east, "paris", "paris")
	place(west, "lyon", "lyon")
	meshtest.Until(t, "the till prints", func() bool { return till.Call("paris/print", "").Succeeded() })
	for range 4 {
		reply := till.Call("@printer/print", "").OK()
		meshtest.Equal(t, "the printer, and the site that it was told", reply.Header.Get(localapi.HeaderFrom)+" "+reply.Body, "paris paris")
	}
	till.Call("lyon/print", "").Fails(protocol.NotAllowed)

	till.Do(http.MethodPut, "/v1/secrets/pin", "4711").OK()
	meshtest.Equal(t, "the assignment", west.Do(http.MethodPut, "/v1/admin/secrets/pin/where", `{"where":"site=paris"}`).Status, http.StatusOK)
	meshtest.Equal(t, "the secret, at once", paris.Do(http.MethodGet, "/v1/secrets/pin", "").OK().Body, "4711")
	till.Do(http.MethodPost, "/v1/logs/sales-paris/changes?doc=day", "1").OK()
	paris.Do(http.MethodGet, "/v1/logs/sales-paris/changes", "").OK()
	meshtest.Until(t, "the other broker knows how far the reader is", func() bool {
		reply := east.Do(http.MethodGet, "/v1/admin/logs/sales-paris", "")
		return reply.Succeeded() && slices.ContainsFunc(meshtest.Decode[localapi.LogProgress](reply).Progress, func(r localapi.ReaderProgress) bool {
			return r.Machine == "paris" && r.Online && r.Changes == 1
		})
	})

	stream, err := till.Open(t.Context(), http.MethodGet, "/v1/to/paris/print/stream", nil)
	meshtest.Must(t, err)
	defer stream.Body.Close()
	place(east, "paris", "lyon")
	if _, err := io.ReadAll(stream.Body); err == nil {
		t.Error("the stream was cut, and looks whole")
	}
	till.Call("paris/print", "").Fails(protocol.NotAllowed)
	meshtest.Until(t, "the secret has gone", func() bool { return paris.Do(http.MethodGet, "/v1/secrets/pin", "").Status == http.StatusNotFound })
	place(west, "lyon", "paris")
	meshtest.Until(t, "the secret has come", func() bool { return lyon.Do(http.MethodGet, "/v1/secrets/pin", "").Body == "4711" })
}
