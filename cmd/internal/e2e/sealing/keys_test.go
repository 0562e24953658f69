package sealing

import (
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

func TestRenewalAtEitherEndFailsNoCall(t *testing.T) {
	onBothTransports(t, func(t *testing.T, r *rig) {
		var callers sync.WaitGroup
		var stop atomic.Bool
		var made atomic.Int64
		finish := func() { stop.Store(true); callers.Wait() }
		defer finish()
		for _, body := range []string{secret, secret, secret, large[:64<<10]} {
			callers.Go(func() {
				for !stop.Load() {
					if reply := r.office.Call(printer, body); !reply.Succeeded() || reply.Body != body {
						t.Errorf("got status %d, error %v: %.300s", reply.Status, reply.Err, reply.Body)
						return
					}
					made.Add(1)
				}
			})
		}
		for _, machine := range []*meshtest.Machine{r.office, r.shop, r.office, r.shop} {
			old := machine.Status().Fingerprint
			machine.Do(http.MethodPost, "/v1/renew", "").OK()
			meshtest.Equal(t, "the certificate is new", machine.Status().Fingerprint != old, true)
			enough := made.Load() + 20
			meshtest.Until(t, "calls flow", func() bool { return made.Load() >= enough || t.Failed() })
		}
		finish()
		meshtest.Equal(t, "calls that reached a handler", r.begun.Load(), made.Load())
		r.shop.Call("office:front/print", secret).OK() // a first handshake, with the new certificates
		r.hasNotSeen(secret)
	})
}

func TestLostKeysFailNoLaterCall(t *testing.T) {
	onBothTransports(t, func(t *testing.T, r *rig) {
		restart := func(machine *meshtest.Machine) { machine.Stop(); machine.Start() }
		reenrol := func(machine *meshtest.Machine) {
			machine.Do(http.MethodPost, "/v1/reset", "").OK()
			machine.Reaches(localapi.Pending)
			id := machine.Status().ID
			r.mesh.Do(http.MethodPost, "/v1/admin/machines/"+id+"/approve", `{"roles":["till"],"replace":true}`).OK()
		}
		for _, lose := range []func(*meshtest.Machine){restart, reenrol} {
			for _, machine := range []*meshtest.Machine{r.shop, r.office} {
				for _, body := range []string{secret, large} {
					lose(machine)
					machine.Reaches(localapi.Connected)
					before := r.begun.Load()
					meshtest.Equal(t, "the answer", r.office.Call(printer, body).OK().Body, body)
					meshtest.Equal(t, "calls that reached a handler", r.begun.Load(), before+1)
				}
			}
		}
		r.hasNotSeen(secret)
	})
}
