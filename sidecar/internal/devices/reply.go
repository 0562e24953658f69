package devices

import (
	"context"
	"errors"
	"io"
	"sync"

	"github.com/qmesh/qmesh/localapi/server"
	"github.com/qmesh/qmesh/protocol/http1"
)

// Ack implements server.Devices.
func (t *Table) Ack(app server.App, id string) error {
	p, err := t.pulled.find(app, id)
	if err == nil {
		p.waiter.Ack()
	}
	return err
}

// Reply implements server.Devices.
func (t *Table) Reply(app server.App, id string, answer *http1.Response) error {
	p, err := t.pulled.find(app, id)
	if err != nil {
		return err
	}
	var body *replyBody
	if answer.Stream != nil {
		body = &replyBody{Stream: answer.Stream, closed: make(chan struct{})}
		answer.Stream = body
	}
	if !p.settle(answer, nil) {
		return errGone()
	}
	if body == nil {
		return nil
	}
	return body.wait(p.ctx)
}

// replyBody lends the body of an app's reply to the goroutine that serves the call.
type replyBody struct {
	http1.Stream
	reading sync.Mutex
	whole   bool
	once    sync.Once
	closed  chan struct{}
}

func (b *replyBody) Next() ([]byte, error) {
	b.reading.Lock()
	defer b.reading.Unlock()
	piece, err := b.Stream.Next()
	b.whole = errors.Is(err, io.EOF)
	return piece, err
}

func (b *replyBody) Close() {
	b.Stream.Close()
	b.once.Do(func() { close(b.closed) })
}

func (b *replyBody) wait(ctx context.Context) error {
	select {
	case <-b.closed:
	case <-ctx.Done():
		b.Stream.Close()
	}
	b.reading.Lock()
	defer b.reading.Unlock()
	if !b.whole {
		return errGone()
	}
	return nil
}
