package localapi

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/qmesh/qmesh/localapi/internal/frames"
	"github.com/qmesh/qmesh/protocol/http1"
)

// answer sends a whole answer.
func (in *incoming) answer(ctx context.Context, resp *Response) error {
	if len(resp.Body) > frames.MaxBody {
		return in.reply(ctx, resp.Status, resp.Header.Clone(), nil, bytes.NewReader(resp.Body), int64(len(resp.Body)))
	}
	header, err := encodeHeader(resp.Header)
	if err != nil {
		return err
	}
	return in.session.frames.Post(ctx, &frames.Frame{ID: in.frame.ID, Kind: frames.Answer, Status: resp.Status, Header: header, Body: resp.Body})
}

// reply streams an answer over HTTP.
func (in *incoming) reply(ctx context.Context, status int, header, trailer http.Header, body io.Reader, length int64) error {
	req := &http.Request{Method: http.MethodPost, Header: header, Trailer: trailer, Body: io.NopCloser(body), ContentLength: length}
	if req.Header == nil {
		req.Header = make(http.Header)
	}
	req.Header.Set(HeaderStatus, strconv.Itoa(cmp.Or(status, http.StatusOK)))
	resp, err := in.service.client.send(req.WithContext(ctx), "/v1/requests/"+http1.Header(in.frame.Header).Get(HeaderRequestID)+"/reply")
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

func (in *incoming) serveHTTP(ctx context.Context, handler http.Handler) error {
	frame, target := &in.frame, string(in.frame.Path)
	if !strings.HasPrefix(target, "/") {
		target = "/" + target
	}
	parsed, err := url.ParseRequestURI(target)
	if err != nil {
		return in.answer(ctx, &Response{Status: http.StatusBadRequest, Body: []byte("the path is malformed\n")})
	}
	req := (&http.Request{
		Method: frame.Method, URL: parsed, RequestURI: target, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Host: "qmesh",
		Header: decodeHeader(frame.Header), Body: io.NopCloser(bytes.NewReader(frame.Body)), ContentLength: int64(len(frame.Body)),
	}).WithContext(ctx)
	if frame.More != "" {
		rest, err := in.service.client.fetch(ctx, frame.More)
		if err != nil {
			return err
		}
		defer rest.Body.Close()
		req.ContentLength, _ = http1.Header(frame.Header).Length() // the sidecar has checked it
		req.Body = io.NopCloser(io.MultiReader(req.Body, rest.Body, trailerCopier{rest, req}))
	}
	w := &responseWriter{ctx: ctx, in: in, header: make(http.Header)}
	defer w.abort()
	handler.ServeHTTP(w, req)
	return w.finish()
}

// trailerCopier is an empty reader that passes the trailers on, when the body before it has ended.
type trailerCopier struct {
	from *http.Response
	to   *http.Request
}

func (c trailerCopier) Read([]byte) (int, error) {
	c.to.Trailer = c.from.Trailer
	return 0, io.EOF
}

// responseWriter sends a small answer as a frame. One that grows or is flushed becomes a stream.
type responseWriter struct {
	ctx    context.Context
	in     *incoming
	header http.Header
	head   Response // as of WriteHeader, with the body so far

	pipe    *io.PipeWriter
	trailer http.Header
	replied chan error
}

func (w *responseWriter) Header() http.Header { return w.header }

func (w *responseWriter) WriteHeader(status int) {
	switch {
	case status == http.StatusProcessing:
		_ = Ack(w.ctx) // if the call has ended, the context says so
	case status >= http.StatusOK && w.head.Status == 0:
		w.head = Response{Status: status, Header: w.header.Clone()}
		maps.DeleteFunc(w.head.Header, func(name string, _ []string) bool { return strings.HasPrefix(name, http.TrailerPrefix) })
	}
}

func (w *responseWriter) Write(data []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	if w.pipe == nil && len(w.head.Body) == 0 && len(data) > 0 && w.head.Header["Content-Type"] == nil {
		if _, suppressed := w.head.Header["Content-Type"]; !suppressed {
			w.head.Header.Set("Content-Type", http.DetectContentType(data))
		}
	}
	if w.pipe == nil && len(w.head.Body)+len(data) <= frames.MaxBody {
		w.head.Body = append(w.head.Body, data...)
		return len(data), nil
	}
	w.Flush()
	return w.pipe.Write(data)
}

// Flush implements http.Flusher. From then on, each Write is sent as it is made.
func (w *responseWriter) Flush() {
	w.WriteHeader(http.StatusOK)
	if w.pipe != nil {
		return
	}
	length, err := strconv.ParseInt(w.head.Header.Get("Content-Length"), 10, 64)
	if err != nil || length <= 0 || w.in.frame.Method == http.MethodHead {
		length, w.trailer = -1, make(http.Header)
		for _, name := range w.trailerNames() {
			w.trailer[name] = nil
		}
	}
	var body *io.PipeReader
	body, w.pipe = io.Pipe()
	w.replied = make(chan error, 1)
	go func() {
		stop := context.AfterFunc(w.ctx, func() { body.CloseWithError(w.ctx.Err()) })
		defer stop()
		err := w.in.reply(w.ctx, w.head.Status, w.head.Header, w.trailer, io.MultiReader(bytes.NewReader(w.head.Body), body), length)
		body.CloseWithError(cmp.Or(err, io.ErrClosedPipe))
		w.replied <- err
	}()
}

// EnableFullDuplex serves http.ResponseController: reading after writing always works here.
func (w *responseWriter) EnableFullDuplex() error { return nil }

func (w *responseWriter) trailerNames() (names []string) {
	for _, list := range w.header["Trailer"] {
		for name := range strings.SplitSeq(list, ",") {
			names = append(names, http.CanonicalHeaderKey(strings.TrimSpace(name)))
		}
	}
	return names
}

// trailers returns those that were announced, and those that have http.TrailerPrefix.
func (w *responseWriter) trailers() http.Header {
	trailers := make(http.Header)
	for _, name := range w.trailerNames() {
		trailers[name] = w.header[name]
	}
	for name, values := range w.header {
		if name, is := strings.CutPrefix(name, http.TrailerPrefix); is {
			trailers[http.CanonicalHeaderKey(name)] = values
		}
	}
	return trailers
}

func (w *responseWriter) finish() error {
	trailers := w.trailers()
	w.WriteHeader(http.StatusOK)
	if w.pipe == nil && len(trailers) == 0 {
		return w.in.answer(w.ctx, &w.head)
	}
	w.Flush()
	// net/http reads the names of the trailers before the body, so a write that it has taken shows that it is past them.
	if _, err := w.pipe.Write(nil); err == nil && w.trailer != nil {
		maps.Copy(w.trailer, trailers)
	}
	return w.end(nil)
}

func (w *responseWriter) abort() { _ = w.end(errors.New("the handler broke off")) }

func (w *responseWriter) end(cause error) error {
	if w.replied == nil {
		return nil
	}
	w.pipe.CloseWithError(cause)
	defer func() { w.replied = nil }()
	return <-w.replied
}
