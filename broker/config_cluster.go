package broker

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/protocol"
)

// Cluster is the settings of a broker that is one of several. It is one if Etcd has endpoints.
type Cluster struct {
	Advertise string            `config:"advertise"`
	MaxStale  protocol.Duration `config:"max_stale"`
	Keepalive protocol.Duration `config:"keepalive"`
	Etcd      Etcd              `config:"etcd"`
}

// Etcd is where the brokers of a cluster keep their records.
type Etcd struct {
	Endpoints []string      `config:"endpoints"`
	Prefix    string        `config:"prefix"`
	CAFile    string        `config:"ca_file"`
	CertFile  string        `config:"cert_file"`
	KeyFile   string        `config:"key_file"`
	Quota     protocol.Size `config:"quota"`
}

func defaultCluster() Cluster {
	return Cluster{MaxStale: protocol.Duration(5 * time.Minute), Keepalive: protocol.Duration(4 * time.Second), Etcd: Etcd{Prefix: "/qmesh", Quota: 2 << 30}}
}

func (c Config) clustered() bool { return len(c.Cluster.Etcd.Endpoints) > 0 }

// keepalive is shorter in a cluster, where a machine that finds its broker dead has somewhere else to go.
func (c Config) keepalive() time.Duration {
	if c.clustered() {
		return time.Duration(min(c.Keepalive, c.Cluster.Keepalive))
	}
	return time.Duration(c.Keepalive)
}

func (c Config) checkCluster(check func(key string, err error)) {
	if c.Cluster.Advertise != "" {
		_, err := protocol.ParseBroker(c.Cluster.Advertise, protocol.DefaultPort)
		check("cluster.advertise", err)
	}
	check("cluster.max_stale", c.Cluster.MaxStale.AtLeast(time.Second))
	check("cluster.keepalive", c.Cluster.Keepalive.AtLeast(protocol.MinKeepalive))
	if !c.clustered() {
		return
	}
	_, err := c.Cluster.Etcd.parse()
	check("cluster.etcd", err)
	if c.MasterKeyFile == "" {
		check("master_key_file", errors.New("a cluster needs one, the same on every broker; for a new mesh, make it with: openssl rand -base64 32"))
	}
	if c.StorageQuota > c.Cluster.Etcd.Quota/2 {
		check("storage_quota", fmt.Errorf("it must leave room in etcd, and so be at most half of cluster.etcd.quota, which is %v", c.Cluster.Etcd.Quota))
	}
}

// advertised defaults to the address that the broker listens on, or else to the host's own name.
func (c Cluster) advertised(listening net.Addr) (string, error) {
	own, port, _ := net.SplitHostPort(listening.String())
	if net.ParseIP(own).IsUnspecified() {
		own = ownHostname()
	}
	if c.Advertise+own == "" {
		return "", errors.New("cluster.advertise: the host's name cannot be an address, so set this to where the other brokers reach this one")
	}
	address, err := protocol.ParseBroker(cmp.Or(c.Advertise, own), port)
	if err != nil {
		return "", fmt.Errorf("cluster.advertise: %w", err)
	}
	return address, nil
}

func (e Etcd) parse() (parsed store.EtcdConfig, err error) {
	secured := e.CAFile+e.CertFile+e.KeyFile != "" || strings.HasPrefix(strings.ToLower(e.Endpoints[0]), "https://")
	scheme := map[bool]string{true: "https://", false: "http://"}[secured]
	for _, endpoint := range e.Endpoints {
		address, err := protocol.ParseAddress(strings.TrimSuffix(strings.TrimPrefix(strings.ToLower(endpoint), scheme), "/"), "2379")
		if err != nil {
			return parsed, fmt.Errorf("endpoints: with these settings, each must read %sHOST:PORT", scheme)
		}
		parsed.Endpoints = append(parsed.Endpoints, scheme+address)
	}
	parsed.Prefix = e.Prefix
	if strings.Trim(e.Prefix, "/") == "" {
		return parsed, errors.New("prefix: name one, such as /qmesh")
	}
	if !secured {
		return parsed, nil
	}
	parsed.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
	if e.CAFile != "" {
		if parsed.TLS.RootCAs, err = readPool(e.CAFile); err != nil {
			return parsed, fmt.Errorf("ca_file: %w", err)
		}
	}
	if e.CertFile+e.KeyFile != "" {
		parsed.TLS.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { // so that a renewed one is used
			pair, err := authority.ReadPair(e.CertFile, e.KeyFile)
			return &pair, err
		}
		if _, err := parsed.TLS.GetClientCertificate(nil); err != nil {
			return parsed, fmt.Errorf("cert_file and key_file: %w", err)
		}
	}
	return parsed, nil
}

// open returns once etcd answers.
func (e Etcd) open(ctx context.Context) (*store.Etcd, error) {
	config, err := e.parse()
	if err != nil {
		return nil, err
	}
	etcd, err := store.OpenEtcd(config)
	if err != nil {
		return nil, err
	}
	if _, err = etcd.Count(ctx, "format"); errors.Is(err, protocol.BrokerUnreachable) {
		err = fmt.Errorf("cluster.etcd: no endpoint answers; at the first: %w", diagnose(ctx, config))
	}
	if err != nil {
		return nil, errors.Join(err, etcd.Close())
	}
	return etcd, nil
}

// diagnose finds the cause that etcd's client reports only as a timeout.
func diagnose(ctx context.Context, config store.EtcdConfig) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_, address, _ := strings.Cut(config.Endpoints[0], "://")
	dial := new(net.Dialer).DialContext
	if config.TLS != nil {
		dial = (&tls.Dialer{Config: config.TLS}).DialContext
	}
	conn, err := dial(ctx, "tcp", address)
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return fmt.Errorf("%w; check ca_file, and that etcd's certificate names %s", err, address)
	}
	if err != nil {
		return blameCertificate(err)
	}
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(time.Second))
	if _, err := conn.Read(make([]byte, 1)); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) { // a refused certificate shows only now
		return blameCertificate(err)
	}
	return fmt.Errorf("%s takes connections, but has no leader, or expects TLS", address)
}

// blameCertificate explains a TLS alert, which says little more than "bad certificate".
func blameCertificate(err error) error {
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		return fmt.Errorf("%w; check cert_file and key_file: etcd wants a client certificate from a CA that it trusts", err)
	}
	return err
}
