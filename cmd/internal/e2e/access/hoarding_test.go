package access_test

import (
	"bytes"
	"net/http"
	"testing"
	"time"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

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
