package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"time"

	"github.com/qmesh/qmesh/broker/internal/authority"
	"github.com/qmesh/qmesh/broker/internal/policy"
	"github.com/qmesh/qmesh/broker/internal/registry"
	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/store"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/host"
)

// Config is a broker's settings. configs/broker.yaml explains each; start from DefaultConfig.
type Config struct {
	Listen        string `config:"listen"`
	Hostname      string `config:"hostname"`
	StateDir      string `config:"state_dir"`
	AdminSocket   string `config:"admin_socket"`
	MetricsListen string `config:"metrics_listen"`

	ProvisionTokens []string `config:"provision_tokens,secret"`
	// Roles replaces the stored definitions, unless it is nil.
	Roles []Role `config:"roles"`

	RequestTimeout    protocol.Duration `config:"request_timeout"`
	Keepalive         protocol.Duration `config:"keepalive"`
	CertLifetime      protocol.Duration `config:"cert_lifetime"`
	AuthTokenLifetime protocol.Duration `config:"auth_token_lifetime"`
	TempAuthLifetime  protocol.Duration `config:"temp_auth_lifetime"`
	CleanupInterval   protocol.Duration `config:"cleanup_interval"`
	AuditRetention    protocol.Duration `config:"audit_retention"`
	ShutdownGrace     protocol.Duration `config:"shutdown_grace"`

	MaxMessageSize           protocol.Size `config:"max_message_size"`
	MaxUnapprovedMessageSize protocol.Size `config:"max_unapproved_message_size"`

	CACertFile    string `config:"ca_cert_file"`
	CAKeyFile     string `config:"ca_key_file"`
	MasterKeyFile string `config:"master_key_file"`

	Web     Web     `config:"web"`
	Cluster Cluster `config:"cluster"`

	LogQuota     protocol.Size `config:"log_quota"`
	StorageQuota protocol.Size `config:"storage_quota"`

	// OfflineAfter is how long an approved machine is away before that is announced. Zero stands for the default.
	OfflineAfter protocol.Duration `config:"offline_after,nonzero"`
	Webhooks     []Webhook         `config:"webhooks"`
}

// Role names the message types that its machines may send and handle. A pattern may end in "*".
type Role struct {
	Name    string   `config:"name"`
	Submit  []string `config:"submit"`
	Provide []string `config:"provide"`
	// To, if set, limits its calls to the machines that match.
	To protocol.Selector `config:"to"`
}

const (
	day = 24 * time.Hour
	// minFrame holds a CSR with a frame around it.
	minFrame = 2 << 10
	// minApprovedFrame holds a step of the sealing handshake.
	minApprovedFrame = 4 << 10
	maxFrame         = 1 << 30
)

// DefaultConfig returns the settings of a broker with no config.
func DefaultConfig() Config {
	return Config{
		Listen:                   ":" + protocol.DefaultPort,
		StateDir:                 "/var/lib/qmesh-broker",
		AdminSocket:              localapi.DefaultAdminSocket,
		RequestTimeout:           protocol.Duration(30 * time.Second),
		Keepalive:                protocol.Duration(10 * time.Second),
		CertLifetime:             protocol.Duration(45 * day),
		AuthTokenLifetime:        protocol.Duration(day),
		TempAuthLifetime:         protocol.Duration(day),
		CleanupInterval:          protocol.Duration(time.Hour),
		AuditRetention:           protocol.Duration(400 * day),
		ShutdownGrace:            protocol.Duration(25 * time.Second),
		MaxMessageSize:           10 << 20,
		MaxUnapprovedMessageSize: 10 << 10,
		Web:                      defaultWeb(),
		Cluster:                  defaultCluster(),
		LogQuota:                 256 << 20,
		StorageQuota:             1 << 30,
		OfflineAfter:             protocol.Duration(5 * time.Minute),
	}
}

// Validate returns an error for each setting that cannot work, which starts with its key.
func (c Config) Validate() error {
	var faults []error
	check := func(key string, err error) {
		if err != nil {
			faults = append(faults, fmt.Errorf("%s: %w", key, err))
		}
	}
	check("listen", host.CheckListenAddress(c.Listen))
	_, err := c.publicAddress(protocol.DefaultPort)
	check("hostname", err)
	check("admin_socket", host.CheckSocketPath(c.AdminSocket))
	if c.MetricsListen != "" {
		check("metrics_listen", host.CheckListenAddress(c.MetricsListen))
	}
	if c.StateDir == "" {
		check("state_dir", errors.New("name a folder"))
	}
	for i, token := range c.ProvisionTokens {
		if len(token) < protocol.MinTokenLength {
			check("provision_tokens", fmt.Errorf("token %d is shorter than %d bytes: make one with openssl rand -hex 32", i+1, protocol.MinTokenLength))
		}
	}
	_, err = policy.NewRoles(c.roles())
	check("roles", err)

	check("request_timeout", c.RequestTimeout.AtLeast(100*time.Millisecond))
	check("keepalive", c.Keepalive.AtLeast(protocol.MinKeepalive))
	check("cert_lifetime", c.CertLifetime.AtLeast(3*time.Second))
	check("auth_token_lifetime", c.AuthTokenLifetime.AtLeast(100*time.Millisecond))
	check("temp_auth_lifetime", c.TempAuthLifetime.AtLeast(100*time.Millisecond))
	check("cleanup_interval", c.CleanupInterval.AtLeast(100*time.Millisecond))
	check("offline_after", c.offlineAfter().AtLeast(100*time.Millisecond))
	check("audit_retention", c.AuditRetention.AtLeast(time.Second))
	if c.MaxUnapprovedMessageSize < minFrame || c.MaxUnapprovedMessageSize > maxFrame {
		check("max_unapproved_message_size", fmt.Errorf("it must be at least %v, and at most %v", protocol.Size(minFrame), protocol.Size(maxFrame)))
	}
	if c.MaxMessageSize < minApprovedFrame || c.MaxMessageSize > maxFrame {
		check("max_message_size", fmt.Errorf("it must be at least %v, and at most %v", protocol.Size(minApprovedFrame), protocol.Size(maxFrame)))
	}
	if c.MasterKeyFile != "" {
		_, err := authority.ReadMasterKey(c.MasterKeyFile)
		faults = append(faults, err)
	}
	if (c.CACertFile == "") != (c.CAKeyFile == "") {
		check("ca_cert_file", errors.New("set it together with ca_key_file"))
	} else if c.CACertFile != "" {
		_, err := authority.ReadCA(c.CACertFile, c.CAKeyFile)
		faults = append(faults, err)
	}
	_, err = c.webhooks()
	check("webhooks", err)
	c.checkCluster(check)
	_, err = c.Web.parse(net.JoinHostPort("localhost", protocol.DefaultPort))
	return errors.Join(append(faults, err)...)
}

// unlock returns the store with its keys under the master key. Only a broker's own start may make that.
func (c Config) unlock(ctx context.Context, s store.Store, mayMake bool) (store.Store, authority.MasterKey, error) {
	return authority.Unlock(ctx, s, c.masterKeyFile(), mayMake && c.MasterKeyFile == "", append([]string{registry.SecretPrefix}, signin.SecretPrefixes...)...)
}

func (c Config) masterKeyFile() string {
	return cmp.Or(c.MasterKeyFile, filepath.Join(c.StateDir, "master.key"))
}

func (c Config) roles() []policy.Role {
	roles := make([]policy.Role, len(c.Roles))
	for i, role := range c.Roles {
		roles[i] = policy.Role(role)
	}
	return roles
}

// hosts returns the names that a qconn client or a browser may check the broker's certificate against.
func (c Config) hosts(public string) []string {
	name, _, _ := net.SplitHostPort(public)
	hosts := []string{name, "localhost", "127.0.0.1", "::1"}
	if listen, _, _ := net.SplitHostPort(c.Listen); listen != "" && !net.ParseIP(listen).IsUnspecified() {
		hosts = append(hosts, listen)
	}
	if web, err := url.Parse(c.Web.PublicURL); err == nil && web.Hostname() != "" {
		hosts = append(hosts, web.Hostname())
	}
	return hosts
}

func (c Config) offlineAfter() protocol.Duration {
	return cmp.Or(c.OfflineAfter, DefaultConfig().OfflineAfter)
}
