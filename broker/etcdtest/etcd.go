//go:build system

// Package etcdtest runs real etcd members on loopback, which ask for TLS and a client certificate. It needs etcd on
// PATH, so the tests that use it have the build tag "system".
package etcdtest

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
)

const patience = 30 * time.Second

// Etcd is one cluster, which is killed with the test.
type Etcd struct {
	Credentials
	// Host is this cluster's own address on the loopback interface, and the one in its certificate.
	Host    string
	Members []*Member

	t testing.TB
}

// Member is one process.
type Member struct {
	Address string

	etcd    *Etcd
	args    []string
	data    string
	log     string
	command *exec.Cmd
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// New starts members with these further flags, and returns once they have a leader.
func New(t testing.TB, members int, flags ...string) *Etcd {
	t.Helper()
	const clientPort, peerPort = 7100, 7200
	e := &Etcd{Host: fmt.Sprintf("127.%d.%d.%d", 1+rand.N(254), rand.N(256), 1+rand.N(254)), t: t}
	e.Credentials = NewCredentials(t, e.Host)
	folder := t.TempDir()
	var peers []string
	for i := range members {
		name, peer := "member"+strconv.Itoa(i), fmt.Sprintf("http://%s:%d", e.Host, peerPort+i)
		m := &Member{Address: fmt.Sprintf("%s:%d", e.Host, clientPort+i), etcd: e, data: filepath.Join(folder, name), log: filepath.Join(folder, name+".log")}
		m.args = []string{
			"--name", name, "--data-dir", m.data, "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
			"--listen-client-urls", "https://" + m.Address, "--advertise-client-urls", "https://" + m.Address,
			"--client-cert-auth", "--trusted-ca-file", e.CAFile, "--cert-file", e.CertFile, "--key-file", e.KeyFile,
		}
		e.Members, peers = append(e.Members, m), append(peers, name+"="+peer)
	}
	for _, m := range e.Members {
		m.args = append(m.args, "--initial-cluster", strings.Join(peers, ","))
		m.args = append(m.args, flags...)
	}
	t.Cleanup(e.Kill)
	e.Start()
	return e
}

// Endpoints returns the members' addresses.
func (e *Etcd) Endpoints() (addresses []string) {
	for _, m := range e.Members {
		addresses = append(addresses, m.Address)
	}
	return addresses
}

// Start runs the members that do not run, on the data that they had, and waits for a leader.
func (e *Etcd) Start() {
	e.t.Helper()
	for _, m := range e.Members {
		if m.command != nil {
			continue
		}
		log, err := os.Create(m.log)
		must(e.t, err)
		command := exec.CommandContext(context.Background(), "etcd", m.args...)
		command.Stderr = log
		must(e.t, command.Start())
		m.command = command
		must(e.t, log.Close())
	}
	e.Leader()
}

// Kill ends every member as a power cut would.
func (e *Etcd) Kill() {
	for _, m := range e.Members {
		m.Kill()
	}
}

// Wipe kills every member and removes its data.
func (e *Etcd) Wipe() {
	e.t.Helper()
	e.Kill()
	for _, m := range e.Members {
		must(e.t, os.RemoveAll(m.data))
	}
}

// Kill ends the member as a power cut would.
func (m *Member) Kill() {
	if m.command != nil {
		_, _ = m.command.Process.Kill(), m.command.Wait() // it may have ended
		m.command = nil
	}
}

// Signal can make the member hang with its connections open, and go on.
func (m *Member) Signal(signal syscall.Signal) {
	m.etcd.t.Helper()
	must(m.etcd.t, m.command.Process.Signal(signal))
}

// Leader waits until there is one.
func (e *Etcd) Leader() *Member {
	e.t.Helper()
	for end := time.Now().Add(patience); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		for _, m := range e.Members {
			if m.command != nil && m.sum("etcd_server_is_leader ") == 1 {
				return m
			}
		}
	}
	log, _ := os.ReadFile(e.Members[0].log)
	e.t.Fatalf("etcd has no leader:\n%s", log)
	return nil
}

// Requests counts the reads and writes that the running members have been asked for.
func (e *Etcd) Requests() (count int) {
	for _, m := range e.Members {
		for _, method := range []string{"Range", "Txn", "Put", "DeleteRange"} {
			count += int(m.sum(`grpc_server_started_total{grpc_method="` + method + `"`))
		}
	}
	return count
}

// ProcessorTime returns what the running members have used.
func (e *Etcd) ProcessorTime() (used time.Duration) {
	for _, m := range e.Members {
		used += time.Duration(m.sum("process_cpu_seconds_total ") * float64(time.Second))
	}
	return used
}

// sum adds up the metrics that start so. A member that does not answer has none.
func (m *Member) sum(prefix string) (sum float64) {
	client := http.Client{Timeout: 2 * time.Second, Transport: &http.Transport{TLSClientConfig: m.etcd.TLS(), DisableKeepAlives: true}}
	resp, err := client.Get("https://" + m.Address + "/metrics")
	if err != nil {
		return 0
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); strings.HasPrefix(line, prefix) {
			value, _ := strconv.ParseFloat(fields[len(fields)-1], 64)
			sum += value
		}
	}
	return sum
}

// TLS returns a client's settings.
func (e *Etcd) TLS() *tls.Config { return e.client.Clone() }

// Client returns etcd's own client, as an operator would use it. It is closed with the test.
func (e *Etcd) Client() *clientv3.Client {
	e.t.Helper()
	client, err := clientv3.New(clientv3.Config{Endpoints: e.Endpoints(), TLS: e.TLS(), Logger: zap.NewNop()})
	must(e.t, err)
	e.t.Cleanup(func() { _ = client.Close() })
	return client
}

// Compact drops all history.
func (e *Etcd) Compact() {
	e.t.Helper()
	client := e.Client()
	now, err := client.Put(e.t.Context(), "compacted", "")
	must(e.t, err)
	_, err = client.Compact(e.t.Context(), now.Header.Revision, clientv3.WithCompactPhysical())
	must(e.t, err)
}
