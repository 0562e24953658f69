package sidecar

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/sidecar/internal/access"
)

const (
	maxForwards = 1024
	maxRules    = 1024
)

// Forward is a local port or Unix socket that leads to a target. Every local user may use it.
type Forward struct {
	Listen  string `config:"listen"`
	Target  string `config:"target"`
	Message string `config:"message"`
	Mode    string `config:"mode"` // http, which is the default, or tcp
	Role    string `config:"role"`
	// Where, if set, narrows the machines that it leads to.
	Where protocol.Selector `config:"where"`
	// Hosts are the names, beside addresses and localhost, by which HTTP clients may know it.
	Hosts []string `config:"hosts"`
}

// AppRule gives one Unix user, group or local account the message types that it may call and handle, and the logs and
// secrets that it may use.
type AppRule struct {
	User    string   `config:"user"`
	Group   string   `config:"group"`
	Account string   `config:"account"`
	Call    []string `config:"call"`
	Handle  []string `config:"handle"`
	Logs    []string `config:"logs"`
	Secrets []string `config:"secrets"`
}

func (c Config) forwards() ([]server.Forward, error) {
	if len(c.Forwards) > maxForwards {
		return nil, fmt.Errorf("list at most %d", maxForwards)
	}
	var list []server.Forward
	for i, configured := range c.Forwards {
		forward, err := configured.parse()
		if err == nil && slices.ContainsFunc(list, func(other server.Forward) bool { return other.Address == forward.Address }) {
			err = errors.New("another has the same listen address")
		}
		if err != nil {
			return nil, fmt.Errorf("entry %d: %w", i+1, err)
		}
		list = append(list, forward)
	}
	return list, nil
}

func (f Forward) parse() (parsed server.Forward, err error) {
	mode := strings.ToLower(cmp.Or(f.Mode, "http"))
	if mode != "http" && mode != "tcp" {
		return parsed, fmt.Errorf("mode: %.40q is neither http nor tcp", f.Mode)
	}
	parsed = server.Forward{Message: f.Message, Role: f.Role, TCP: mode == "tcp"}
	for _, name := range f.Hosts {
		parsed.Hosts = append(parsed.Hosts, strings.ToLower(name))
	}
	if parsed.Network, parsed.Address, err = server.ParseListen(f.Listen); err != nil {
		return parsed, fmt.Errorf("listen: %w", err)
	}
	if f.Where != "" {
		if parsed.Where, err = protocol.ParseSelector(string(f.Where)); err != nil {
			return parsed, fmt.Errorf("where: %w", err)
		}
	}
	if parsed.To, err = protocol.ParseTarget(f.Target); err == nil && f.Role != "" {
		err = protocol.CheckName("role", f.Role)
	}
	return parsed, cmp.Or(err, protocol.CheckMessage(f.Message))
}

func (c Config) rules() ([]access.Rule, error) {
	if len(c.Apps) > maxRules {
		return nil, fmt.Errorf("list at most %d", maxRules)
	}
	rules := make([]access.Rule, len(c.Apps))
	for i, rule := range c.Apps {
		rules[i] = access.Rule(rule)
		if err := rules[i].Check(); err != nil {
			return nil, fmt.Errorf("entry %d: %w", i+1, err)
		}
	}
	return rules, nil
}
