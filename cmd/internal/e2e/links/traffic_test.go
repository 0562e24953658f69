package links

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/protocol"
)

// printer echoes a call, and under /live does so line by line.
func printer(w http.ResponseWriter, r *http.Request) {
	if !strings.HasSuffix(r.URL.Path, "/live") {
		meshtest.Echo(w, r)
		return
	}
	control := http.NewResponseController(w)
	_ = control.EnableFullDuplex()
	for lines := bufio.NewScanner(r.Body); lines.Scan(); {
		_, _ = fmt.Fprintln(w, lines.Text())
		_ = control.Flush()
	}
}

// traffic is a steady run of small and streamed calls, any failure of which fails the test.
type traffic struct {
	t        *testing.T
	answered atomic.Int64
	stop     func()
}

func startTraffic(t *testing.T, from *meshtest.Socket) *traffic {
	done := make(chan struct{})
	var callers sync.WaitGroup
	load := &traffic{t: t, stop: sync.OnceFunc(func() { close(done); callers.Wait() })}
	t.Cleanup(load.stop)
	for _, size := range []int{1, 100, protocol.MaxInline + 1} {
		callers.Go(func() {
			body, pace := strings.Repeat("x", size), time.NewTicker(10*time.Millisecond+time.Duration(size)*time.Microsecond)
			defer pace.Stop()
			for {
				if reply := from.Call("@printer/print", body); !reply.Succeeded() || reply.Body != body {
					t.Errorf("a call of %d bytes got status %d, error %v: %.300s", size, reply.Status, reply.Err, reply.Body)
					return
				}
				load.answered.Add(1)
				select {
				case <-done:
					return
				case <-pace.C:
				}
			}
		})
	}
	load.flows()
	return load
}

// flows waits for more answers.
func (l *traffic) flows() {
	l.t.Helper()
	goal := l.answered.Load() + 10
	meshtest.Until(l.t, "calls are answered", func() bool { return l.answered.Load() >= goal || l.t.Failed() })
}

// conversation is one call whose request and answer both stay open.
type conversation struct {
	t       *testing.T
	request *io.PipeWriter
	answer  *bufio.Reader
}

func converse(t *testing.T, from *meshtest.Socket) *conversation {
	t.Helper()
	body, request := io.Pipe()
	t.Cleanup(func() { _ = request.Close() })
	resp, err := from.Open(t.Context(), http.MethodPost, "/v1/to/@printer/print/live", io.MultiReader(strings.NewReader("hello\n"), body))
	meshtest.Must(t, err)
	t.Cleanup(func() { _ = resp.Body.Close() })
	c := &conversation{t: t, request: request, answer: bufio.NewReader(resp.Body)}
	c.hear("hello")
	return c
}

func (c *conversation) hear(want string) {
	c.t.Helper()
	line, err := c.answer.ReadString('\n')
	meshtest.Must(c.t, err)
	meshtest.Equal(c.t, "the open call's answer", line, want+"\n")
}

func (c *conversation) say(line string) {
	c.t.Helper()
	_, err := fmt.Fprintln(c.request, line)
	meshtest.Must(c.t, err)
	c.hear(line)
}

func (c *conversation) end() {
	c.t.Helper()
	c.say("goodbye")
	meshtest.Must(c.t, c.request.Close())
	rest, err := io.ReadAll(c.answer)
	meshtest.Must(c.t, err)
	meshtest.Equal(c.t, "the rest of the answer", string(rest), "")
}
