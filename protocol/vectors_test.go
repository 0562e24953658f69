package protocol_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/qmesh/qmesh/protocol"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// vectors returns the bytes that the qconn library produced, by their name.
func vectors() map[string][]byte {
	var file struct{ CBOR []struct{ Name, Hex string } }
	must(0, json.Unmarshal(must(os.ReadFile("testdata/qconn-vectors.json")), &file))
	byName := make(map[string][]byte)
	for _, vector := range file.CBOR {
		byName[vector.Name] = must(hex.DecodeString(vector.Hex))
	}
	return byName
}

func isFrame(want protocol.Message) func(*testing.T, []byte) {
	return func(t *testing.T, data []byte) {
		for _, alpn := range []string{protocol.ALPNQconn, protocol.ALPNQmesh} {
			if got, err := protocol.Decode(data, alpn); err != nil || !reflect.DeepEqual(got, &want) {
				t.Errorf("%s: decoded %+v, %v", alpn, got, err)
			}
			var got bytes.Buffer
			if err := protocol.Encode(&got, &want, alpn); err != nil || !bytes.Equal(got.Bytes(), data) {
				t.Errorf("%s: encoded %x, %v", alpn, got.Bytes(), err)
			}
		}
	}
}

func isPayload[T any](want T) func(*testing.T, []byte) {
	return func(t *testing.T, data []byte) {
		if got := protocol.Marshal(want); !bytes.Equal(got, data) {
			t.Errorf("encoded %x", got)
		}
		if got, err := protocol.Unmarshal[T](data); err != nil || !bytes.Equal(protocol.Marshal(got), data) {
			t.Errorf("decoded %+v, %v", got, err)
		}
	}
}

func TestQconnVectors(t *testing.T) {
	t.Parallel()
	pem, at, office := []byte("PEM"), time.Unix(1800000000, 0), protocol.Target{Machine: "office"}
	fingerprint := must(hex.DecodeString("cf4ab791c62b8d2b2109c90275287816"))
	devices, messages, roles := []protocol.Device{{Name: "front", Type: "printer"}}, []string{"print"}, []string{"printer"}
	checks := map[string]func(*testing.T, []byte){
		"request to a device type": isFrame(protocol.Message{
			ID: 7, Action: protocol.ActionRequest, Target: protocol.Target{DeviceType: "printer"}, Type: "print", Payload: []byte("hi"), Role: "till",
		}),
		"request as delivered": isFrame(protocol.Message{
			ID: 42, Action: protocol.ActionRequest, Target: protocol.Target{Machine: "shop-1", Device: "front"}, From: office,
			Type: "print", Payload: []byte("hi"),
		}),
		"ack":      isFrame(protocol.Message{ID: 42, Action: protocol.ActionAck}),
		"response": isFrame(protocol.Message{ID: 42, Action: protocol.ActionResponse, Payload: []byte("ok")}),
		"error from the broker": isFrame(protocol.Message{
			ID: 7, Action: protocol.ActionResponse, Target: office, From: protocol.Target{Machine: protocol.System}, Error: "request not allowed",
		}),
		"provision-csr payload":           isPayload(protocol.Provision{Hostname: "shop-1", CSR: pem}),
		"provision-csr reply":             isPayload(protocol.ProvisionReply{Certificate: pem, Roots: pem}),
		"renew payload":                   isPayload(protocol.Renew{CSR: pem}),
		"renew reply":                     isPayload(protocol.RenewReply{Certificate: pem}),
		"self-authorize payload":          isPayload(protocol.SelfAuthorize{Token: "qt1qqqsyqcyq5rqwzqfpg9scrgwpugpzysnzs23v9czvr7dg"}),
		"self-authorize reply":            isPayload(protocol.StateChange{State: protocol.StateConnected, Until: &at}),
		"state-change payload, no expiry": isPayload(protocol.StateChange{State: protocol.StateConnected}),
		"update-client-info payload": isPayload(protocol.MachineInfo{
			MachineIP: "192.0.2.7", Devices: devices, Messages: messages, RequestedRoles: roles,
		}),
		"register-devices payload":       isPayload(protocol.RegisterDevices{Devices: devices}),
		"admin/client/auth payload":      isPayload(protocol.AdminChange{Fingerprint: fingerprint, Messages: messages, Roles: roles}),
		"admin/client/set-roles payload": isPayload(protocol.AdminChange{Fingerprint: fingerprint, Roles: roles}),
		"admin/client/revoke payload":    isPayload(protocol.AdminChange{Fingerprint: fingerprint}),
		"admin/client/list reply": isPayload([]protocol.MachineRecord{{
			Fingerprint: fingerprint, Name: "shop-1", Status: protocol.StatusApproved,
			CreatedAt: at, ExpiresAt: at.Add(45 * 24 * time.Hour), UpdatedAt: at, MachineIP: "192.0.2.7", RemoteIP: "198.51.100.9:50000",
			Devices: devices, Advertised: messages, Authorized: messages, Roles: roles, Online: true, RequestedRoles: roles,
		}}),
	}
	all := vectors()
	if len(all) != len(checks) {
		t.Fatalf("%d vectors, and %d checks", len(all), len(checks))
	}
	for name, check := range checks {
		t.Run(name, func(t *testing.T) { check(t, all[name]) })
	}
}
