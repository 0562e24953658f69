package main

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"os/exec"
)

func haveEtcd() bool {
	_, err := exec.LookPath("etcd")
	return err == nil
}

// startCluster returns the path from a caller on one broker to a handler on another.
func startCluster(l *lab, name string) (*path, error) {
	clients, peers := "http://"+loopback(freePort()), "http://"+loopback(freePort())
	etcd, err := l.start("etcd", "etcd", "--data-dir", l.path("etcd"), "--listen-client-urls", clients, "--advertise-client-urls", clients,
		"--listen-peer-urls", peers, "--initial-advertise-peer-urls", peers, "--initial-cluster", "default="+peers)
	if err != nil {
		return nil, err
	}
	key := make([]byte, 32)
	rand.Read(key)
	if err := os.WriteFile(l.path("master.key"), base64.StdEncoding.AppendEncode(nil, key), 0o600); err != nil {
		return nil, err
	}
	near, far := newMesh(l, "near"), newMesh(l, "far")
	near.settings = fmt.Sprintf("master_key_file: %s, cluster: {etcd: {endpoints: [%q]}}", l.path("master.key"), clients)
	far.settings = near.settings
	if err := errors.Join(near.startBroker(1), far.startBroker(1)); err != nil {
		return nil, err
	}
	if err := errors.Join(near.joinCaller("auto"), far.joinHandler("auto")); err != nil {
		return nil, err
	}
	across := near.httpPath(name)
	across.relays = []*process{near.caller, near.broker, etcd, far.broker, far.handler}
	return across, nil
}
