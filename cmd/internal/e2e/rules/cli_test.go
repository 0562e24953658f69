package rules_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
)

const password = "correct horse battery"

// tap returns a socket that leads to another, and what clients have sent through it.
func tap(t *testing.T, to string) (string, *meshtest.Log) {
	path, sent := filepath.Join(meshtest.Folder(t), "tap.sock"), meshtest.NewLog(t, "sent")
	listener, err := net.Listen("unix", path)
	meshtest.Must(t, err)
	var tasks sync.WaitGroup
	t.Cleanup(func() { _ = listener.Close(); tasks.Wait() })
	tasks.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			server, err := net.Dial("unix", to)
			if err != nil {
				t.Error(err)
				return
			}
			tasks.Go(func() { _, _ = io.Copy(server, io.TeeReader(client, sent)); _ = server.Close() })
			tasks.Go(func() { _, _ = io.Copy(client, server); _ = client.Close() })
		}
	})
	return path, sent
}

func qmesh(t *testing.T, socket, loginFile, args string) *exec.Cmd {
	program := meshtest.Binary(t, "qmesh")
	ctx, cancel := context.WithTimeout(t.Context(), meshtest.Patience)
	t.Cleanup(cancel)
	command := exec.CommandContext(ctx, program, strings.Fields(args)...)
	command.Env = append(os.Environ(), "QMESH_SOCKET="+socket, "QMESH_LOGIN_FILE="+loginFile)
	return command
}

func TestAccountsFromTheCommandLine(t *testing.T) {
	t.Parallel()
	socket, sent := tap(t, newSite(t).guest.Path)
	file := filepath.Join(t.TempDir(), "qmesh", "login")
	run := func(args, input string, succeeds bool, says string) {
		t.Helper()
		command := qmesh(t, socket, file, args)
		command.Stdin = strings.NewReader(input)
		output, err := command.CombinedOutput()
		meshtest.Contains(t, string(output), says)
		meshtest.Equal(t, args+" succeeds", err == nil, succeeds)
	}
	run("account create till", password+"\r\n", true, "is made")
	run("account login till", "wrong", false, "password is wrong")
	run("account login till", password, true, "Logged in")
	info, err := os.Stat(file)
	meshtest.Must(t, err)
	meshtest.Equal(t, "the token's mode", info.Mode(), 0o600)
	run("call @printer print", "", true, "/till")
	run("account password", password+"\n", false, "a password was due")
	run("account password till --reset", "new\n", false, "only root")
	run("account status", "", true, "till")
	run("account password", password+"\n\n", true, "now has none")
	run("account status", "", false, "no login")
	run("account login till", "", true, "Logged in")
	run("account logout", "", true, "Logged out")
	_, err = os.Stat(file)
	meshtest.Equal(t, "the token is gone", os.IsNotExist(err), true)

	meshtest.Contains(t, sent.String(), "public_key", "signature")
	for _, form := range []string{password, base64.StdEncoding.EncodeToString([]byte(password))} {
		meshtest.Equal(t, "the password crossed the socket", strings.Contains(sent.String(), form), false)
	}
}

func TestATerminalDoesNotEchoThePassword(t *testing.T) {
	t.Parallel()
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	meshtest.Must(t, err)
	defer keyboard.Close()
	meshtest.Must(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(keyboard.Fd()), unix.TIOCGPTN)
	meshtest.Must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	meshtest.Must(t, err)
	command := qmesh(t, newSite(t).Path, filepath.Join(t.TempDir(), "login"), "account create till")
	command.Stdin, command.Stdout, command.Stderr = terminal, terminal, terminal
	meshtest.Must(t, command.Start())
	meshtest.Must(t, terminal.Close())

	var screen string
	for piece := make([]byte, 256); ; {
		n, err := keyboard.Read(piece)
		if err != nil {
			break
		}
		if screen += string(piece[:n]); strings.HasSuffix(screen, "none): ") || strings.HasSuffix(screen, "again: ") {
			_, err = keyboard.WriteString(password + "\n")
			meshtest.Must(t, err)
		}
	}
	meshtest.Must(t, command.Wait())
	meshtest.Contains(t, screen, "again: ", "is made")
	meshtest.Equal(t, "the password shows", strings.Contains(screen, password), false)
}
