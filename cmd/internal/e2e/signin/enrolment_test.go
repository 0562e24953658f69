package signin

import (
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar"
)

var asTill = localapi.Admission{Roles: []string{"till"}}

// up starts a machine that has no settings, and gives it an address or a join link.
func (h *hub) up(name, join string, tune ...func(*sidecar.Config)) *meshtest.Machine {
	h.T.Helper()
	m := h.Machine(name, append(tune, func(c *sidecar.Config) { c.Broker, c.ProvisionToken = nil, "" })...).Start()
	m.Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: join})).OK()
	return m
}

// codeOf waits for a code other than those given.
func codeOf(m *meshtest.Machine, old ...string) (code *localapi.EnrolmentCode) {
	m.T.Helper()
	meshtest.Until(m.T, "the machine shows a code", func() bool {
		code = m.Status().Code
		return code != nil && !slices.Contains(old, code.UserCode)
	})
	return code
}

func refused(m *meshtest.Machine, reason string) {
	m.T.Helper()
	meshtest.Until(m.T, "the machine is refused: "+reason, func() bool {
		status := m.Status()
		return status.Refused && strings.Contains(status.LastError, reason)
	})
}

func (h *hub) approve(code string, order localapi.Admission) meshtest.Reply {
	return h.Do(http.MethodPost, "/v1/admin/codes/"+code+"/approve", meshtest.JSON(order))
}

func (h *hub) invite(order localapi.NewInvite) localapi.ProvisionToken {
	h.T.Helper()
	return meshtest.Decode[localapi.ProvisionToken](h.Do(http.MethodPost, "/v1/admin/invites", meshtest.JSON(order)))
}

// isTheOne waits until a machine is connected, as a till, and the only one on record.
func (h *hub) isTheOne(m *meshtest.Machine) {
	h.T.Helper()
	m.Reaches(localapi.Connected)
	all := h.Machines()
	meshtest.Equal(h.T, "the records", len(all), 1)
	meshtest.Equal(h.T, "its ID", m.Status().ID, all[0].ID)
	meshtest.Equal(h.T, "its roles", m.Status().Roles, asTill.Roles)
}

func TestACodeOutlastsARestartOfTheBroker(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	ada, shop := h.operator("ada"), h.up("shop", h.Config.Listen)
	code := codeOf(shop)
	h.Stop()
	meshtest.Until(t, "the machine notices", func() bool { return shop.Status().LastError != "" })
	h.Start()
	shown := meshtest.Decode[localapi.Applicant](h.Do(http.MethodGet, "/v1/admin/codes/"+strings.ToLower(code.UserCode), ""))
	meshtest.Equal(t, "what the operator sees", []string{shown.Name, shown.Pin, shown.Version}, []string{"shop", code.Pin, "test"})
	ada.approveLogin(code.UserCode).is(http.StatusBadRequest)
	ada.submit("/enrol", url.Values{"user_code": {h.startLogin().UserCode}, "decision": {"approve"}}).is(http.StatusBadRequest)
	ada.submit("/enrol", url.Values{"user_code": {code.UserCode}, "decision": {"approve"}, "role": {"till"}}).is(http.StatusSeeOther)
	h.isTheOne(shop)
	h.approve(code.UserCode, asTill).Fails(protocol.NotFound)
}

func TestADeniedMachineStopsUntilItIsToldAgain(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	shop := h.up("shop", h.Config.Listen)
	denied := codeOf(shop).UserCode
	h.Do(http.MethodPost, "/v1/admin/codes/"+denied+"/deny", "").OK()
	refused(shop, "denied")
	meshtest.Equal(t, "its code", shop.Status().Code, nil)
	shop.Do(http.MethodPost, "/v1/up", meshtest.JSON(localapi.Up{Join: h.Config.Listen})).OK()
	h.approve(codeOf(shop, denied).UserCode, asTill).OK()
	h.isTheOne(shop)
}

func TestAnExpiredCodeGivesAFreshOne(t *testing.T) {
	t.Parallel()
	h := newHub(t, func(c *broker.Config) { c.Web.CodeLifetime = protocol.Duration(time.Second) })
	shop := h.up("shop", h.Config.Listen)
	expired := codeOf(shop).UserCode
	h.Stop()
	h.Config.Web.CodeLifetime = protocol.Duration(time.Hour)
	h.Start()
	meshtest.Until(t, "a code that lasts", func() bool { return time.Until(codeOf(shop, expired).ExpiresAt) > time.Minute })
	h.approve(codeOf(shop).UserCode, asTill).OK()
	h.approve(expired, asTill).Fails(protocol.NotFound)
	h.isTheOne(shop)
}

// lossy fails the first write after a machine is on record.
type lossy struct {
	io.Writer
	hub  *hub
	lost *atomic.Bool
}

func (l lossy) Write(p []byte) (int, error) {
	if !l.lost.Load() && strings.Contains(l.hub.Do(http.MethodGet, machines, "").Body, `"id"`) && l.lost.CompareAndSwap(false, true) {
		return 0, net.ErrClosed
	}
	return l.Writer.Write(p)
}

// losingTheCertificate returns a way to the broker over TCP that loses that one reply.
func (h *hub) losingTheCertificate() (address string) {
	t, lost := h.T, new(atomic.Bool)
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", meshtest.FreeAddress(t))
	meshtest.Must(t, err)
	var tasks sync.WaitGroup
	t.Cleanup(func() {
		_ = listener.Close()
		tasks.Wait()
		meshtest.Equal(t, "a reply was lost", lost.Load(), true)
	})
	pour := func(to io.Writer, from, other net.Conn) {
		_, _ = io.Copy(to, from)
		_, _ = from.Close(), other.Close()
	}
	tasks.Go(func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if far, err := new(net.Dialer).DialContext(t.Context(), "tcp", h.Config.Listen); err == nil {
				tasks.Go(func() { pour(far, near, far) })
				tasks.Go(func() { pour(lossy{near, h, lost}, far, near) })
			}
		}
	})
	return listener.Addr().String()
}

func TestALostRegistrationNeedsNoSecondApproval(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	shop := h.up("shop", h.losingTheCertificate(), meshtest.OverTCP)
	h.approve(codeOf(shop).UserCode, asTill).OK()
	h.isTheOne(shop)
}

func TestReplacingKeepsTheRecordAndItsLogs(t *testing.T) {
	t.Parallel()
	const changes = "/v1/logs/sales/changes"
	h := newHub(t)
	old, next := h.Join("shop", asTill.Roles), h.up("shop", h.Config.Listen)
	office := h.Join("office", asTill.Roles) // only a machine can give the new host the old one's key
	id, code := old.Status().ID, codeOf(next).UserCode
	writes := func(m *meshtest.Machine, stored int) {
		t.Helper()
		m.Do(http.MethodPost, changes+"?doc=day", "a sale").OK()
		meshtest.Until(t, "the broker and the machine have every change", func() bool {
			logs := meshtest.Decode[localapi.LogList](m.Do(http.MethodGet, "/v1/logs", "")).Logs
			return logs[0].Unsent == 0 && len(meshtest.Decode[localapi.ChangeList](m.Do(http.MethodGet, changes, "")).Changes) == stored
		})
	}
	writes(old, 1)
	writes(office, 2)
	h.approve(code, asTill).Fails(protocol.Conflict)
	meshtest.Equal(t, "the holder", meshtest.Decode[localapi.Applicant](h.approve(code, localapi.Admission{Replace: true})).Holder, id)
	next.Reaches(localapi.Connected)
	meshtest.Equal(t, "the ID", next.Status().ID, id)
	meshtest.Equal(t, "the records", len(h.Machines()), 2)
	old.Reaches(localapi.Revoked)
	writes(next, 3)
	writes(office, 4)
}

func TestAnInviteLetsOneMachineInAlsoAfterALostReply(t *testing.T) {
	t.Parallel()
	h := newHub(t)
	link := h.invite(localapi.NewInvite{Name: "shop", Roles: asTill.Roles}).Join
	shop := h.up("any-name", strings.Replace(link, h.Config.Listen, h.losingTheCertificate(), 1), meshtest.OverTCP)
	h.isTheOne(shop)
	meshtest.Equal(t, "its name", shop.Status().Name, "shop")
	refused(h.up("shop", link), "used by another machine")

	brief := h.invite(localapi.NewInvite{Name: "late", ExpiresIn: protocol.Duration(time.Millisecond)})
	meshtest.Until(t, "the invite ends", func() bool { return !strings.Contains(h.Do(http.MethodGet, tokens, "").OK().Body, brief.ID) })
	refused(h.up("late", brief.Join), "token")
	h.isTheOne(shop)
	for _, life := range []string{"-1h", "91d"} {
		h.Do(http.MethodPost, "/v1/admin/invites", `{"name":"late","expires_in":"`+life+`"}`).Fails(protocol.InvalidRequest)
	}
}
