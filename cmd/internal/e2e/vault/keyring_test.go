package vault

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/broker"
	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func TestAPendingWrapIsMadeWhenAHolderConnects(t *testing.T) {
	t.Parallel()
	for _, holder := range []string{"author", "bystander"} {
		t.Run(holder, func(t *testing.T) {
			t.Parallel()
			mesh := meshtest.New(t, func(c *broker.Config) { c.MetricsListen = meshtest.FreeAddress(t) })
			holders := map[string]*meshtest.Machine{"author": mesh.Join("author", nil), "bystander": mesh.Join("bystander", nil)}
			send(holders["author"].Socket, "tea")
			stop(mesh, holders["author"], holders["bystander"])
			late := mesh.Join("late", nil)
			reads(late.Socket)
			meshtest.Until(t, "the change waits for its key", func() bool { return copyOf(late.Socket).Waiting == 1 })
			mesh.Stop()
			mesh.Start()
			meshtest.Equal(t, "the pending readers", stored(mesh.Socket).Pending, []localapi.Reader{{Machine: "late", MachineID: late.Status().ID, State: localapi.WrapPending}})
			pending := func() float64 { return metric(t, mesh.Config.MetricsListen, "qmesh_broker_wraps_pending") }
			meshtest.Until(t, "the metric counts it", func() bool { return pending() == 1 })

			start(holders[holder])
			reads(late.Socket, "tea")
			meshtest.Equal(t, "the pending readers", len(stored(mesh.Socket).Pending), 0)
			meshtest.Until(t, "the metric falls", func() bool { return pending() == 0 })
			meshtest.Equal(t, "the stored bytes", metric(t, mesh.Config.MetricsListen, "qmesh_broker_stored_bytes"), float64(stored(mesh.Socket).Bytes))
		})
	}
}

func TestTheKeyringOutlivesRenewalAndEndsWithAReset(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till := mesh.Join("till", nil)
	record := func() localapi.Machine {
		return meshtest.Decode[localapi.Machine](mesh.Do(http.MethodGet, "/v1/admin/machines/"+till.Status().ID, ""))
	}
	send(till.Socket, "tea")
	put(till, "", "first")
	before := record()
	till.Do(http.MethodPost, "/v1/renew", "").OK()
	stop(mesh, till)
	start(till)
	send(till.Socket, "cake")
	meshtest.Equal(t, "there is a fingerprint", before.Keyring != "", true)
	meshtest.Equal(t, "the fingerprint", record().Keyring, before.Keyring)
	reads(mesh.Join("office", nil).Socket, "tea", "cake")

	revoke(mesh.Socket, "till")
	till.Reaches(localapi.Revoked)
	till.Do(http.MethodPost, "/v1/reset", "").OK()
	till.Stop()
	till.Start().Reaches(localapi.Pending)
	reads(till.Socket)
	till.Do(http.MethodGet, tls, "").Fails(protocol.NotFound)
	mesh.Approve(till.Status().ID)
	reads(till.Socket, "tea", "cake")
	meshtest.Equal(t, "the keys are new", record().Keyring != before.Keyring, true)
}

func TestTheBrokerHoldsNoPlainText(t *testing.T) {
	t.Parallel()
	mesh := meshtest.New(t)
	till, office := mesh.Join("till", nil), mesh.Join("office", nil)
	const doc, payload, secret, escrowed = "the-name-of-a-document", "the text of a payload", "the value of a secret", "a value held in escrow"
	add(till.Socket, doc+"&kind=snapshot", payload)
	reads(office.Socket, payload)
	put(till, "", secret)
	assign(mesh, "office", http.StatusOK)
	holds(office, 1, secret)
	till.Do(http.MethodPut, "/v1/secrets/other?escrow=true", escrowed).OK()
	token := meshtest.Decode[localapi.ProvisionToken](mesh.Do(http.MethodPost, "/v1/admin/provision-tokens", "{}")).Token
	auth := meshtest.Decode[localapi.AuthToken](mesh.Do(http.MethodPost, "/v1/admin/auth-tokens", "")).Token

	kept := map[string]string{"the backup": backup(mesh)}
	mesh.Stop()
	files, err := os.ReadDir(mesh.Config.StateDir)
	meshtest.Must(t, err)
	for _, file := range files {
		content, err := os.ReadFile(filepath.Join(mesh.Config.StateDir, file.Name()))
		meshtest.Must(t, err)
		kept[file.Name()] = string(content)
	}
	meshtest.Contains(t, kept["broker.db"], "sales", "office") // names are no secret, and show that the search can find
	meshtest.Contains(t, kept["the backup"], "sales", "office")
	kept["the log"] = mesh.Log.String()
	master := strings.TrimSpace(kept["master.key"])
	rawMaster, err := base64.StdEncoding.DecodeString(master)
	meshtest.Must(t, err)
	delete(kept, "master.key")
	for name, content := range kept {
		for _, plain := range []string{doc, payload, secret, escrowed, token, auth, meshtest.Token, master, string(rawMaster), "PRIVATE KEY"} {
			for _, form := range []string{plain, hex.EncodeToString([]byte(plain)), base64.RawStdEncoding.EncodeToString([]byte(plain))} {
				if strings.Contains(content, form) {
					t.Errorf("%s has %q", name, plain)
				}
			}
		}
		meshtest.Equal(t, name+" has a private key", hasPrivateKey([]byte(content)), false)
	}
}

// hasPrivateKey tries each place where a DER sequence may start.
func hasPrivateKey(content []byte) bool {
	const sequence = 0x30
	for at, first := range content {
		if first == sequence {
			_, notPKCS8 := x509.ParsePKCS8PrivateKey(content[at:])
			if _, notSEC1 := x509.ParseECPrivateKey(content[at:]); notPKCS8 == nil || notSEC1 == nil {
				return true
			}
		}
	}
	return false
}
