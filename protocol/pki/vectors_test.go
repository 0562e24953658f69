package pki

import (
	"bytes"
	"crypto/ecdsa"
	"encoding/hex"
	"encoding/json"
	"os"
	"strings"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestQconnDerivations(t *testing.T) {
	t.Parallel()
	var file struct {
		AuthToken   struct{ Hex, Text string } `json:"auth_token"`
		Fingerprint struct {
			Hex, Text string
			Of        string `json:"of_ascii"`
		}
		Provisioning []struct {
			Token      string
			Key        string `json:"derived_ca_public_key_hex"`
			ServerName string `json:"server_name"`
		}
	}
	must(0, json.Unmarshal(must(os.ReadFile("../testdata/qconn-vectors.json")), &file))
	equal := func(got, want string) {
		if t.Helper(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	equal(bech32Encode(authTokenPrefix, must(hex.DecodeString(file.AuthToken.Hex))), file.AuthToken.Text)
	equal(hex.EncodeToString(must(bech32Decode(authTokenPrefix, file.AuthToken.Text, authTokenSize))), file.AuthToken.Hex)
	equal(FingerprintOf([]byte(file.Fingerprint.Of)).String(), file.Fingerprint.Text)
	parsed := must(ParseFingerprint(file.Fingerprint.Text))
	equal(hex.EncodeToString(parsed[:]), file.Fingerprint.Hex)
	if len(file.Provisioning) == 0 {
		t.Fatal("the file has no tokens")
	}
	for _, vector := range file.Provisioning {
		key := DeriveTokenKey(vector.Token)
		root := must(key.CA()).authority.roots[0]
		equal(key.ServerName, vector.ServerName)
		equal(hex.EncodeToString(must(root.PublicKey.(*ecdsa.PublicKey).Bytes())), vector.Key)
		equal(root.Subject.String()+" "+root.SerialNumber.String(), "CN=qconn Provisioning CA 1")
	}
}

func FuzzBech32(f *testing.F) {
	const valid = "qc1ea9t0ywx9wxjkggfeyp822rczc9acr27"
	for _, text := range []string{valid, strings.ToUpper(valid), "Q" + valid[1:], valid[:20], valid + "q", "qt" + valid[2:], "", "qc1", "qc1\u212a\xff"} {
		f.Add(text, uint8(len(text)/2))
	}
	f.Fuzz(func(t *testing.T, text string, position uint8) {
		if got, err := ParseFingerprint(text); err == nil && text != got.String() && text != strings.ToUpper(got.String()) {
			t.Fatalf("%q passes for %v", text, got)
		}
		data := []byte(text)[:min(len(text), StrongTokenSize)]
		encoded := []byte(bech32Encode("qp", data))
		if got, err := bech32Decode("qp", string(encoded), len(data)); err != nil || !bytes.Equal(got, data) {
			t.Fatalf("%x became %x, %v", data, got, err)
		}
		encoded[int(position)%len(encoded)] ^= 1
		if _, err := bech32Decode("qp", string(encoded), len(data)); err == nil {
			t.Fatalf("the typing error in %q goes unnoticed", encoded)
		}
	})
}
