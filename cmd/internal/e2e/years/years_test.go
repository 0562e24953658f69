package years

import (
	"net/http"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
)

const bothRoles = `{"roles":["till","printer"]}`

// threeYears has restarts and outages every month. Only the two that outlast a certificate take an approval.
func threeYears(t *testing.T, a *app) {
	m := newMesh(t, a)
	defer m.allOff()
	office, shop, kiosk := m.enrol("office"), m.enrol("shop"), m.enrol("kiosk")
	ids := make(map[*machine]string)
	for _, s := range m.machines {
		m.admin(http.MethodPost, s, "/approve", bothRoles)
		ids[s] = s.Status().ID
	}
	returns := func(s *machine) {
		s.on()
		settle()
		s.is(localapi.Pending)
		meshtest.Equal(t, "its health", s.socket.do(t, http.MethodGet, "/v1/health", "").status, http.StatusServiceUnavailable)
		m.admin(http.MethodPost, s, "/approve", "")
	}

	for month := range 36 {
		time.Sleep(20 * day)
		shop.off()
		time.Sleep(10 * day)
		m.off()
		time.Sleep(10 * time.Minute)
		shop.on()
		time.Sleep(10 * time.Minute)
		m.on()
		settle()
		switch month {
		case 5:
			kiosk.off()
			time.Sleep(5 * day)
		case 17:
			returns(kiosk)
		case 25: // all is off past the end of the broker's own certificate
			m.allOff()
			time.Sleep(100 * day)
			m.on()
			for _, s := range m.machines {
				returns(s)
			}
		}
		office.calls(shop, true)
		shop.calls(kiosk, kiosk.stop != nil)
	}

	for s, id := range ids {
		s.is(localapi.Connected)
		meshtest.Equal(t, "its ID", s.Status().ID, id)
		meshtest.Equal(t, "its roles", s.Status().Roles, []string{"till", "printer"})
		s.calls(office, true)
	}
}
