package sealing

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"flag"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/keyring"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

// Each recording in testdata is what two sidecars and a broker of one release said: a frame a line, in hex, after
// its machine and ">" for one that it sent or "<" for one that it got.
var release = flag.String("release", "", "add a recording of this name to testdata")

// rewriter reads a payload into its type and writes it again.
type rewriter func([]byte) ([]byte, error)

func as[T any](payload []byte) ([]byte, error) {
	value, err := protocol.Unmarshal[T](payload)
	return protocol.Marshal(value), err
}

// payloads has the type of each request and its reply.
var payloads = map[string][2]rewriter{
	protocol.MsgProvision:     {as[protocol.Provision], as[protocol.ProvisionReply]},
	protocol.MsgHello:         {as[protocol.Hello], as[protocol.Welcome]},
	protocol.MsgUpdateInfo:    {as[protocol.MachineInfo]},
	protocol.MsgStateChange:   {as[protocol.StateChange]},
	protocol.MsgRenew:         {as[protocol.Renew], as[protocol.RenewReply]},
	protocol.MsgResolve:       {as[protocol.Resolve], as[protocol.Routes]},
	protocol.MsgDiscover:      {as[protocol.Discover], as[[]protocol.Offer]},
	protocol.MsgRoutesChanged: {as[protocol.RoutesChanged]},
	protocol.MsgAdminRelay:    {as[protocol.AdminRequest], as[protocol.AdminResponse]},
	keyring.MsgCards:          {as[[]string], as[[]keyring.Card]},
	keyring.MsgKeys:           {as[keyring.KeyQuery], as[[]keyring.OwnWrap]},
	keyring.MsgWraps:          {as[keyring.Wraps], as[keyring.WrapsDue]},
	keyring.MsgLogSync:        {as[keyring.LogSync], as[keyring.LogState]},
	keyring.MsgLogFetch:       {as[keyring.LogFetch], as[[]keyring.Signed]},
	keyring.MsgLogPush:        {as[keyring.LogPush], as[keyring.LogPushed]},
	keyring.MsgSecretList:     {as[struct{}], as[[]keyring.Assignment]},
	keyring.MsgSecretGet:      {as[keyring.Scope], as[keyring.Secret]},
	keyring.MsgSecretPut:      {as[keyring.SecretPut], as[keyring.SecretAccepted]},
	keyring.MsgNews:           {as[keyring.News]},
}

// replayable are the requests that hold nothing of the recorded mesh's keys.
var replayable = []string{protocol.MsgHello, protocol.MsgResolve, protocol.MsgDiscover, keyring.MsgLogSync}

// recorded is a frame. A reply has the type of its request.
type recorded struct {
	*protocol.Message
	machine string
	sent    bool
	wire    []byte
	reply   *recorded
}

func TestWhatAReleaseSaidIsStillUnderstood(t *testing.T) {
	t.Parallel()
	if *release != "" {
		record(t, filepath.Join("testdata", *release+".wire"))
	}
	recordings, err := filepath.Glob("testdata/*.wire")
	meshtest.Must(t, err)
	meshtest.Equal(t, "there is a recording", len(recordings) > 0, true)
	for _, path := range recordings {
		frames := load(t, path)
		for _, f := range frames {
			var again bytes.Buffer
			meshtest.Must(t, protocol.Encode(&again, f.Message, protocol.ALPNQmesh))
			meshtest.Equal(t, fmt.Sprintf("%x keeps every field", f.wire), holds(again.Bytes(), f.wire), true)
			if f.Action == protocol.ActionRequest && !f.Enveloped && !f.Handshake {
				keepsEveryField(t, f.Type, payloads[f.Type][0], f)
				keepsEveryField(t, "the reply to "+f.Type, payloads[f.Type][1], f.reply)
			}
		}
		replay(t, frames)
	}
}

func keepsEveryField(t *testing.T, what string, rewrite rewriter, f *recorded) {
	t.Helper()
	if f == nil || len(f.Payload) == 0 {
		return
	}
	if rewrite == nil {
		t.Fatalf("%s has a payload of no known type: %x", what, f.Payload)
	}
	if again, err := rewrite(f.Payload); err != nil || !holds(again, f.Payload) {
		t.Errorf("%s was %x, and reads as %x: %v", what, f.Payload, again, err)
	}
}

// holds reports whether got has all that want has. A map may have gained keys, and has no order.
func holds(got, want cbor.RawMessage) bool {
	if bytes.Equal(got, want) || mapHolds[int](got, want) || mapHolds[string](got, want) {
		return true
	}
	var gotList, wantList []cbor.RawMessage
	return cbor.Unmarshal(want, &wantList) == nil && cbor.Unmarshal(got, &gotList) == nil && slices.EqualFunc(gotList, wantList, holds)
}

func mapHolds[K comparable](got, want cbor.RawMessage) bool {
	var gotMap, wantMap map[K]cbor.RawMessage
	if cbor.Unmarshal(want, &wantMap) != nil || cbor.Unmarshal(got, &gotMap) != nil {
		return false
	}
	for key, value := range wantMap {
		if !holds(gotMap[key], value) {
			return false
		}
	}
	return true
}

// replay says to today's broker what the office first said of each kind, and wants a reply with the keys of the old one.
func replay(t *testing.T, frames []*recorded) {
	r := newRig(t, "tcp")
	key, err := pki.NewKey()
	meshtest.Must(t, err)
	office, err := r.ca.IssueMachine(pki.Identity{ID: r.office.Status().ID, Name: "office", Counter: 9}, &key.PublicKey, time.Now(), time.Hour)
	meshtest.Must(t, err)
	r.office.Stop()
	conn, err := r.dial(t.Context(), tls.ConnectionState{PeerCertificates: []*x509.Certificate{office}})
	meshtest.Must(t, err)
	replies, ended := make(chan *protocol.Message, len(replayable)), make(chan struct{})
	go func() {
		defer close(ended)
		_ = conn.Run(func(m *protocol.Message, body *link.BodyReader) {
			if body.Close(); m.Action == protocol.ActionResponse {
				replies <- m
			}
		})
	}()
	defer func() { conn.Close(link.ReasonDone, ""); <-ended }()
	for _, kind := range replayable {
		old := frames[slices.IndexFunc(frames, func(f *recorded) bool { return f.machine == "office" && f.sent && f.Type == kind })]
		meshtest.Must(t, conn.Send(old.Message))
		reply := meshtest.Receive(t, "the reply to "+kind, replies)
		meshtest.Equal(t, "the error of "+kind, reply.Error, old.reply.Error)
		var got, want map[int]cbor.RawMessage
		if cbor.Unmarshal(old.reply.Payload, &want) == nil {
			meshtest.Must(t, cbor.Unmarshal(reply.Payload, &got))
		}
		for key := range want {
			meshtest.Equal(t, fmt.Sprint("the reply to ", kind, " has key ", key), got[key] != nil, true)
		}
	}
}

func load(t *testing.T, path string) (frames []*recorded) {
	text, err := os.ReadFile(path)
	meshtest.Must(t, err)
	for line := range strings.Lines(string(text)) {
		var way string
		f := new(recorded)
		_, err := fmt.Sscanf(line, "%s %s %x", &f.machine, &way, &f.wire)
		meshtest.Must(t, err)
		f.Message, err = protocol.Decode(f.wire, protocol.ALPNQmesh)
		meshtest.Must(t, err)
		f.sent = way == ">"
		for _, asked := range slices.Backward(frames) {
			if f.Action == protocol.ActionResponse && asked.Action == protocol.ActionRequest && asked.ID == f.ID && asked.machine == f.machine && asked.sent != f.sent {
				asked.reply = f
				break
			}
		}
		frames = append(frames, f)
	}
	return frames
}

func record(t *testing.T, path string) {
	r := newRig(t, "tcp")
	r.office.Call(printer, large).OK()
	r.office.Call("nobody/print", "").Fails(protocol.MachineOffline)
	r.office.Do(http.MethodGet, "/v1/mesh/devices", "").OK()
	r.office.Do(http.MethodGet, "/v1/logs/sales/changes", "").OK()
	r.shop.Do(http.MethodPost, "/v1/logs/sales/changes?doc=monday&kind=create", "tea").OK()
	r.office.Do(http.MethodGet, "/v1/logs/sales/changes?wait=10s", "").OK()
	r.office.Do(http.MethodPut, "/v1/secrets/door-code?escrow=true", "4711").OK()
	r.mesh.Do(http.MethodPut, "/v1/admin/secrets/door-code/machines/shop", "").OK()
	meshtest.Until(t, "the secret arrives", func() bool { return r.shop.Do(http.MethodGet, "/v1/secrets/door-code", "").Body == "4711" })
	r.office.Do(http.MethodGet, "/v1/admin/machines", "").Fails(protocol.NotAllowed)
	r.shop.Do(http.MethodPost, "/v1/renew", "").OK()
	var text []byte
	for _, f := range r.seen(func(*frame) bool { return true }) {
		var wire bytes.Buffer
		meshtest.Must(t, protocol.Encode(&wire, &f.Message, protocol.ALPNQmesh))
		text = fmt.Appendf(text, "%s %s %x\n", cmp.Or(f.from, f.to), map[bool]string{true: ">", false: "<"}[f.to == ""], wire.Bytes())
	}
	meshtest.Must(t, os.WriteFile(path, text, 0o600))
}
