package authority_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/protocol/pki"
)

const day = 24 * time.Hour

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func saveCA(t *testing.T) (certFile, keyFile string) {
	t.Helper()
	cert, key, err := pki.GenerateAuthority(time.Now())
	must(t, err)
	certFile, keyFile = filepath.Join(t.TempDir(), "ca.crt"), filepath.Join(t.TempDir(), "ca.key")
	must(t, os.WriteFile(certFile, cert, 0o600))
	must(t, os.WriteFile(keyFile, key, 0o600))
	return certFile, keyFile
}

func TestAConfiguredCAThatCannotWorkIsRefusedByKey(t *testing.T) {
	t.Parallel()
	cert, key := saveCA(t)
	_, otherKey := saveCA(t)
	for _, files := range [][2]string{{cert, otherKey}, {key, cert}, {cert, key + ".missing"}} {
		if _, err := authority.ReadCA(files[0], files[1]); err == nil || !strings.Contains(err.Error(), "ca_key_file") {
			t.Errorf("%v: got %v", files, err)
		}
	}
}

func TestAConfiguredCAMayBeSavedOnWindows(t *testing.T) {
	t.Parallel()
	cert, key := saveCA(t)
	for _, file := range []string{cert, key} {
		text, err := os.ReadFile(file)
		must(t, err)
		must(t, os.WriteFile(file, []byte("\ufeff"+strings.ReplaceAll(string(text), "\n", "\r\n")), 0o600))
	}
	_, err := authority.ReadCA(cert, key)
	must(t, err)
}

func TestTheBrokersCertificateStaysValidForTheLifeOfItsCA(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		ca, err := authority.ReadCA(saveCA(t))
		must(t, err)
		own := authority.Certificate{CA: ca, Hosts: []string{"localhost"}}
		for range 3600 / 25 {
			cert, err := own.Get()
			must(t, err)
			time.Sleep(25 * day)
			must(t, ca.Roots().VerifyBroker(cert.Leaf, time.Now()))
			must(t, authority.CheckDates(ca, time.Now()))
		}
		if authority.CheckDates(ca, time.Now().Add(100*day)) == nil {
			t.Error("the CA lasts more than ten years")
		}
	})
}
