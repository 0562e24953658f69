package pki

import (
	"crypto/x509"
	"errors"
	"net/url"
	"strconv"
	"strings"
)

const uriScheme = "qmesh"

// brokerURI is the SAN that only brokers get.
var brokerURI = url.URL{Scheme: uriScheme, Host: "broker"}

// Identity is what a mesh certificate says about its machine. Its URI SAN reads qmesh://machine/ID/COUNTER?TOKEN-ID.
type Identity struct {
	ID      string
	Counter uint64 // rises with each renewal
	Name    string
	// TokenID names the provisioning token that it came in by, so that it counts there even when its record is gone.
	TokenID string
}

// HostLeap is what a counter is raised to a multiple of when a machine's record passes to a new host. No host renews
// that often, so all of the new one's certificates lie above all of the old one's.
const HostLeap = 1 << 40

// Member names one host of a machine, which has keys of its own for logs and secrets. The first has the machine's ID.
func (id Identity) Member() string {
	if id.Counter < HostLeap {
		return id.ID
	}
	return id.ID + "-" + strconv.FormatUint(id.Counter/HostLeap, 10)
}

// MachineOf returns the ID of a member's machine.
func MachineOf(member string) string {
	id, _, _ := strings.Cut(member, "-")
	return id
}

func (id Identity) uri() *url.URL {
	return &url.URL{Scheme: uriScheme, Host: "machine", Path: "/" + id.ID + "/" + strconv.FormatUint(id.Counter, 10), RawQuery: id.TokenID}
}

// IdentityOf reads a certificate without verifying it.
func IdentityOf(cert *x509.Certificate) (Identity, error) {
	for _, uri := range cert.URIs {
		id, digits, _ := strings.Cut(strings.TrimPrefix(uri.Path, "/"), "/")
		counter, err := strconv.ParseUint(digits, 10, 63)
		if uri.Scheme == uriScheme && uri.Host == "machine" && id != "" && err == nil {
			return Identity{ID: id, Counter: counter, Name: cert.Subject.CommonName, TokenID: uri.RawQuery}, nil
		}
	}
	return Identity{}, errors.New("the certificate names no machine")
}
