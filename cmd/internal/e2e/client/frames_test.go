package client_test

import (
	"bufio"
	"encoding/hex"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

// frame is written from docs/frames.md, as a client in another language would be.
type frame struct {
	ID      uint64 `cbor:"1,keyasint"`
	Kind    uint64 `cbor:"2,keyasint"`
	Target  string `cbor:"3,keyasint,omitempty"`
	Message string `cbor:"4,keyasint,omitempty"`
	Method  string `cbor:"5,keyasint,omitempty"`
	Header  []byte `cbor:"7,keyasint,omitempty"`
	Body    []byte `cbor:"8,keyasint,omitempty"`
	Status  int    `cbor:"9,keyasint,omitempty"`
	Error   *struct {
		Code protocol.Code `cbor:"code"`
	} `cbor:"11,keyasint,omitempty"`
}

type wire struct {
	t    *testing.T
	conn net.Conn
	in   *cbor.Decoder
}

func upgrade(t *testing.T, machine *meshtest.Machine) wire {
	t.Helper()
	conn := machine.Dial()
	meshtest.Must(t, conn.SetDeadline(time.Now().Add(meshtest.Patience)))
	_, err := io.WriteString(conn, "GET /v1/frames HTTP/1.1\r\nHost: qmesh\r\nConnection: Upgrade\r\nUpgrade: qmesh-frames\r\n\r\n")
	meshtest.Must(t, err)
	in := bufio.NewReader(conn)
	resp, err := http.ReadResponse(in, nil) //nolint:bodyclose // a 101 has none
	meshtest.Must(t, err)
	meshtest.Equal(t, "the status", resp.StatusCode, http.StatusSwitchingProtocols)
	return wire{t, conn, cbor.NewDecoder(in)}
}

func (w wire) sendHex(text string) (answer frame) {
	w.t.Helper()
	data, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	meshtest.Must(w.t, err)
	_, err = w.conn.Write(data)
	meshtest.Must(w.t, err)
	meshtest.Must(w.t, w.in.Decode(&answer))
	return answer
}

func (f frame) code() protocol.Code {
	if f.Error == nil {
		return ""
	}
	return f.Error.Code
}

func TestMalformedFramesHarmNoOtherApp(t *testing.T) {
	t.Parallel()
	p := newPair(t)
	p.handle("front", echo)
	for name, text := range map[string]string{
		"no CBOR": "ff", "no map": "01", "a wrong type": "a1 01 6161", "too large": "a1 08 5a7fffffff", "too deep": strings.Repeat("81", 200),
	} {
		w := upgrade(t, p.shop)
		meshtest.Equal(t, name, w.sendHex(text).code(), protocol.InvalidRequest)
		if err := w.in.Decode(new(frame)); err == nil || strings.Contains(err.Error(), "timeout") {
			t.Errorf("%s: the connection stays: %v", name, err)
		}
	}
	w := upgrade(t, p.shop)
	for _, c := range []struct {
		frame
		want protocol.Code
	}{
		{frame{ID: 1, Kind: 99}, protocol.InvalidRequest},
		{frame{ID: 0, Kind: 1, Target: "shop", Message: "print"}, protocol.InvalidRequest},
		{frame{ID: 2, Kind: 1, Message: "print"}, protocol.InvalidTarget},
		{frame{ID: 3, Kind: 1, Target: "shop", Message: "print", Header: []byte("no colon")}, protocol.InvalidRequest},
		{frame{ID: 4, Kind: 1, Target: "shop", Message: "print", Method: "CONNECT"}, protocol.InvalidRequest},
		{frame{ID: 5, Kind: 1, Target: "shop", Message: "print", Body: noise(protocol.MaxInline + 1)}, protocol.TooLarge},
		{frame{ID: 6, Kind: 4, Target: "no type"}, protocol.InvalidRequest},
	} {
		data, err := cbor.Marshal(c.frame)
		meshtest.Must(t, err)
		answer := w.sendHex(hex.EncodeToString(data))
		meshtest.Equal(t, "the ID", answer.ID, c.ID)
		meshtest.Equal(t, "the code", answer.code(), c.want)
	}
	answer := upgrade(t, p.office).sendHex(codeBlocks(t, "frames.md", "hex")[0])
	meshtest.Equal(t, "the status of the manual's example", answer.Status, http.StatusOK)
	meshtest.Equal(t, "its answer", string(answer.Body), "hi")
	p.office.Do("GET", "/v1/frames", "").Fails(protocol.InvalidRequest)
}
