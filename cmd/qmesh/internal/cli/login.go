package cli

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
	"golang.org/x/text/unicode/norm"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/cmd/qmesh/internal/files"
	"github.com/qmesh/qmesh/protocol"
)

// loginFile is one for each socket, so that no sidecar is shown another's token.
func (c *cli) loginFile() string {
	socket, _ := filepath.Abs(c.sidecar().Socket) // it fails only without a working folder
	return files.OfUser("QMESH_LOGIN_FILE", fmt.Sprintf("login-%.4x", sha256.Sum256([]byte(socket))))
}

// asApp is sidecar with the login, if there is one.
func (c *cli) asApp() *api.Client {
	client := c.sidecar()
	if token, err := os.ReadFile(c.loginFile()); err == nil {
		client.Token = strings.TrimSpace(string(token))
	}
	return client
}

// password prompts without echo, or reads the next line of a standard input that is no terminal.
func (c *cli) password(ctx context.Context, prompt string) (string, error) {
	if !isTerminal(c.in) {
		if c.lines == nil {
			input, err := c.readInput(ctx, maxSecretSize)
			if err == nil {
				input, err = protocol.DecodeText(input)
			}
			if err != nil {
				return "", err
			}
			c.lines = bufio.NewReader(strings.NewReader(string(input)))
		}
		line, err := c.lines.ReadString('\n')
		if line == "" { // taking this for an empty password would leave an account without one
			return "", protocol.Errorf(protocol.InvalidRequest, "standard input ended where a password was due").
				WithHint("give one a line, the old before the new; an empty line means none")
		}
		if errors.Is(err, io.EOF) {
			err = nil
		}
		return norm.NFC.String(strings.TrimSuffix(line, "\n")), err
	}
	terminal := int(c.in.(*os.File).Fd())
	before, err := term.GetState(terminal)
	if err != nil {
		return "", err
	}
	defer func() { _ = term.Restore(terminal, before) }() // the terminal may be gone
	if err := stopEcho(terminal); err != nil {
		return "", err
	}
	_, _ = fmt.Fprint(c.log, prompt)
	defer c.say("")
	var typed []byte
	done := make(chan error, 1)
	go func() { // a read cannot be interrupted, so on a signal it is left behind
		var err error
		typed, err = term.ReadPassword(terminal)
		done <- err
	}()
	select {
	case err := <-done:
		return norm.NFC.String(string(typed)), err
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// stopEcho comes before the prompt, since a program that answers one at once is quicker than ReadPassword.
func stopEcho(terminal int) error {
	settings, err := unix.IoctlGetTermios(terminal, unix.TCGETS)
	if err != nil {
		return err
	}
	settings.Lflag &^= unix.ECHO
	return unix.IoctlSetTermios(terminal, unix.TCSETS, settings)
}
