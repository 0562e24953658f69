//go:build system

package reach

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

// bulk is larger than every buffer and window on the way.
var bulk = strings.Repeat("0123456789abcde\n", 1<<18)

func run(t *testing.T, stdin, program string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), meshtest.Patience)
	defer cancel()
	command := exec.CommandContext(ctx, program, args...)
	command.Stdin, command.Stderr = strings.NewReader(stdin), meshtest.NewLog(t, program)
	output, err := command.Output()
	meshtest.Must(t, err)
	return string(output)
}

// throughMesh waits for a server, and runs a test on a forward to it, with the real daemons on each transport.
func throughMesh(t *testing.T, mode, server string, test func(t *testing.T, host, port string)) {
	t.Helper()
	meshtest.Until(t, "the server listens", func() bool {
		conn, err := connect(t.Context(), server)
		return err == nil && conn.Close() == nil
	})
	for _, transport := range []string{"quic", "tcp"} {
		t.Run(transport, func(t *testing.T) {
			hub, address := meshtest.NewBroker(t, "").Start(), meshtest.FreeAddress(t)
			hub.Join("office", fmt.Sprintf("transport: %s\nforwards: [{listen: %q, target: shop, message: use, mode: %s}]", transport, address, mode))
			hub.Join("shop", "transport: "+transport).Offer("server", "server", "use", mode+"://"+server)
			host, port, err := net.SplitHostPort(address)
			meshtest.Must(t, err)
			test(t, host, port)
		})
	}
}

func TestOpenSSH(t *testing.T) {
	t.Parallel()
	folder, address := meshtest.Folder(t), meshtest.FreeAddress(t)
	me, err := user.Current()
	meshtest.Must(t, err)
	if me.Uid == "0" { // sshd then needs the folder that its service would make
		meshtest.Must(t, os.MkdirAll("/run/sshd", 0o755))
	}
	for _, key := range []string{"/host", "/user"} {
		run(t, "", "ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder+key)
	}
	background(t, "/usr/sbin/sshd", "-D", "-e", "-f", os.DevNull, "-h", folder+"/host", "-o", "ListenAddress="+address, "-o", "PidFile=none",
		"-o", "AuthorizedKeysFile="+folder+"/user.pub", "-o", "StrictModes=no", "-o", "AuthenticationMethods=publickey")
	throughMesh(t, "tcp", address, func(t *testing.T, host, port string) {
		meshtest.Equal(t, "the output", run(t, bulk, "ssh", "-F", os.DevNull, "-i", folder+"/user", "-o", "BatchMode=yes", "-o", "IdentityAgent=none",
			"-o", "UserKnownHostsFile="+folder+"/known", "-o", "StrictHostKeyChecking=accept-new", "-p", port, me.Username+"@"+host, "cat"), bulk)
	})
}

func TestRedis(t *testing.T) {
	t.Parallel()
	address := meshtest.FreeAddress(t)
	host, port, err := net.SplitHostPort(address)
	meshtest.Must(t, err)
	background(t, "redis-server", "--bind", host, "--port", port, "--dir", meshtest.Folder(t), "--save", "")
	throughMesh(t, "tcp", address, func(t *testing.T, host, port string) {
		redis := func(stdin string, args ...string) string {
			return run(t, stdin, "redis-cli", append([]string{"-h", host, "-p", port}, args...)...)
		}
		meshtest.Equal(t, "SET", redis(bulk, "-x", "set", host), "OK\n")
		meshtest.Equal(t, "GET", redis("", "get", host), bulk+"\n")
		meshtest.Contains(t, redis(strings.Repeat("INCR count\r\n", 10_000), "--pipe"), "errors: 0, replies: 10000")
		log, _ := background(t, "redis-cli", "-h", host, "-p", port, "subscribe", host)
		meshtest.Until(t, "it has subscribed", func() bool { return strings.Contains(log.String(), "subscribe") })
		redis("", "publish", host, "fresh news")
		meshtest.Until(t, "the message arrives", func() bool { return strings.Contains(log.String(), "fresh news") })
	})
}

const nginxConfig = `daemon off; master_process off; pid nginx.pid; events {}
http {
	access_log off; client_max_body_size 0; gzip on; gzip_types *;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server { listen %s; root site; dav_methods PUT; }
}`

func TestNginx(t *testing.T) {
	t.Parallel()
	folder, address := meshtest.Folder(t), meshtest.FreeAddress(t)
	meshtest.Must(t, os.Mkdir(folder+"/site", 0o700))
	meshtest.Must(t, os.WriteFile(folder+"/nginx.conf", fmt.Appendf(nil, nginxConfig, address), 0o600))
	background(t, "/usr/sbin/nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr")
	throughMesh(t, "http", address, func(t *testing.T, host, port string) {
		curl := func(stdin, path string, args ...string) string {
			return run(t, stdin, "curl", append(args, "-sS", "--noproxy", "*", "http://"+net.JoinHostPort(host, port)+path)...)
		}
		file := "/" + host + ".txt"
		meshtest.Contains(t, curl("", file, "-i"), "404 Not Found", "Server: nginx")
		meshtest.Contains(t, curl(bulk, file, "-i", "-T", "-"), "201 Created")
		meshtest.Equal(t, "the file", curl("", file), bulk)
		meshtest.Equal(t, "a range", curl("", file, "-r", "17-19"), "123")
		meshtest.Contains(t, curl("", file, "-I"), fmt.Sprint("Content-Length: ", len(bulk)))
		meshtest.Contains(t, curl("", file, "-i", "--compressed"), "Content-Encoding: gzip", bulk)
	})
}

const nginxTLSConfig = `daemon off; pid nginx.pid; events {}
http {
	access_log off;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server { listen %s ssl; ssl_certificate web.pem; ssl_certificate_key web.pem; return 200 served; }
}`

// TestNginxGetsARotatedCertificate follows docs/secrets.md. The second one is put while the web server's sidecar is off.
func TestNginxGetsARotatedCertificate(t *testing.T) {
	t.Parallel()
	folder, address, hub := meshtest.Folder(t), meshtest.FreeAddress(t), meshtest.NewBroker(t, "").Start()
	office, web := hub.Join("office", ""), hub.Join("web-1", "")
	qmesh := meshtest.Binary(t, "qmesh")
	issue := func() {
		run(t, "", "sh", "-ec", `cd "$1"
			openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=shop.example.com -keyout key.pem -out cert.pem
			cat key.pem cert.pem | "$2" --socket "$3" secret put web-tls`, "sh", folder, qmesh, office.Path)
	}
	servesTheLatest := func() bool {
		_, port, _ := net.SplitHostPort(address)
		output, _ := exec.CommandContext(t.Context(), "curl", "-s", "--noproxy", "*", "--cacert", folder+"/cert.pem",
			"--connect-to", "::"+address, "https://shop.example.com:"+port).Output() // the output decides
		return string(output) == "served"
	}
	issue()
	run(t, "", qmesh, "--socket", hub.Path, "admin", "secret", "assign", "web-tls", "web-1")
	get := []string{"--socket", web.Path, "secret", "get", "web-tls", "--out", folder + "/web.pem"}
	run(t, "", qmesh, get...)
	meshtest.Must(t, os.WriteFile(folder+"/nginx.conf", fmt.Appendf(nil, nginxTLSConfig, address), 0o600))
	nginx := []string{"-p", folder, "-c", "nginx.conf", "-e", "stderr"}
	background(t, "/usr/sbin/nginx", nginx...)
	meshtest.Until(t, "nginx serves the first certificate", servesTheLatest)
	watcher, _ := background(t, qmesh, append(get, "--watch", "--exec", "/usr/sbin/nginx -s reload "+strings.Join(nginx, " "))...)
	meshtest.Until(t, "the watcher runs", func() bool { return strings.Contains(watcher.String(), "version 1") })

	web.Kill()
	issue()
	office.Kill()
	meshtest.Equal(t, "nginx has the second one already", servesTheLatest(), false)
	web.Start()
	meshtest.Until(t, "nginx serves the second certificate", servesTheLatest)
}
