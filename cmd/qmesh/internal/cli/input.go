package cli

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/qmesh/qmesh/cmd/internal/config"
	"github.com/qmesh/qmesh/protocol"
)

const maxSecretSize = 64 << 10

// argument returns an argument itself, standard input for "-", or a file's content for "@FILE". The last two keep it
// out of the process list.
func (c *cli) argument(ctx context.Context, argument string) (string, error) {
	if argument == "-" {
		return c.secretFile(ctx, argument)
	}
	if path, ok := strings.CutPrefix(argument, "@"); ok {
		return c.secretFile(ctx, path)
	}
	return strings.TrimSpace(argument), nil
}

// secret is argument for a token or a join link, which may have quotes around it and comments beside it.
func (c *cli) secret(ctx context.Context, argument string) (string, error) {
	if path, ok := strings.CutPrefix(argument, "@"); ok || argument == "-" {
		return c.tokenFile(ctx, path)
	}
	return protocol.Unquote(argument), nil
}

func (c *cli) tokenFile(ctx context.Context, path string) (string, error) {
	text, err := c.secretFile(ctx, path)
	if err != nil {
		return "", err
	}
	values := protocol.TokenLines(text)
	if len(values) == 1 || len(values) > 1 && strings.Contains(values[0], "://") { // mail wraps a link
		return strings.Join(values, "\n"), nil
	}
	if path == "-" {
		path = "standard input"
	}
	return "", fmt.Errorf("%s must hold one line that is no # comment, and has %d", path, len(values))
}

func (c *cli) secretFile(ctx context.Context, path string) (secret string, err error) {
	var text []byte
	if path != "-" {
		text, err = config.ReadText(path)
	} else if text, err = c.readInput(ctx, maxSecretSize); err == nil {
		path = "standard input"
		text, err = protocol.DecodeText(text)
	}
	if secret = strings.TrimSpace(string(text)); err == nil && secret == "" {
		err = fmt.Errorf("%s is empty", path)
	}
	return secret, err
}

// readInput reads standard input to its end. A read cannot be interrupted, so on a signal it is left behind.
func (c *cli) readInput(ctx context.Context, limit int) ([]byte, error) {
	if isTerminal(c.in) {
		c.say("Reading standard input; end it with Ctrl-D.")
	}
	var data []byte
	done := make(chan error, 1)
	go func() {
		var err error
		if data, err = io.ReadAll(io.LimitReader(c.in, int64(limit)+1)); len(data) > limit {
			err = protocol.Errorf(protocol.TooLarge, "standard input is larger than %v", protocol.Size(limit))
		}
		done <- err
	}()
	select {
	case err := <-done:
		return data, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func readFile(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if len(data) > limit {
		return nil, protocol.Errorf(protocol.TooLarge, "%s is larger than %v", path, protocol.Size(limit))
	}
	return data, err
}

// ask returns the line that the user types. A read cannot be interrupted, so on a signal it is left behind.
func (c *cli) ask(ctx context.Context, prompt string) (string, error) {
	_, _ = fmt.Fprint(c.log, prompt)
	typed := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(c.in).ReadString('\n') // the end of input is an empty answer
		typed <- strings.TrimSpace(line)
	}()
	select {
	case line := <-typed:
		return line, nil
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// words splits lists that were given as one argument with commas. The result is never nil.
func words(arguments []string) []string {
	split := []string{}
	for _, argument := range arguments {
		split = append(split, strings.FieldsFunc(argument, func(r rune) bool { return r == ',' || r == ' ' })...)
	}
	return split
}
