package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/net/http/httpguts"

	"github.com/qmesh/qmesh/cmd/qmesh/internal/api"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

type callOptions struct {
	data, method, role, timeout       string
	headers                           []string
	where                             protocol.Selector
	hasData, include, all, requireAll bool
}

// failedCall is a fault that shows once an answer has begun.
type failedCall struct {
	error
	requestID string
}

func (f failedCall) Unwrap() error { return f.error }

// requestIDOf returns what to look for in the logs, or "" if no call has failed.
func requestIDOf(err error) string {
	if failure, ok := errors.AsType[failedCall](err); ok {
		return failure.requestID
	}
	if failure, ok := errors.AsType[*localapi.Error](err); ok {
		return failure.RequestID
	}
	return ""
}

func (c *cli) call() *cobra.Command {
	var o callOptions
	var command *cobra.Command
	command = c.command("call TARGET MESSAGE [PATH]", "Call a machine, a device or any device of a type", `  qmesh call @printer print -d @label.zpl        # any printer
  qmesh call shop-1 print '/7?copies=2' -d hi    # whichever device on shop-1 handles print
  qmesh call shop-1:front status                 # that device
  qmesh call @printer status --all               # every printer
  qmesh call @printer status --where site=paris  # a printer in that site`,
		func(ctx context.Context, args []string) error {
			o.hasData = command.Flags().Changed("data")
			route := "/v1/to/"
			if o.all && !strings.HasPrefix(args[0], "@") {
				return misuse("--all calls every device of a type, so the target must be @TYPE")
			}
			if o.requireAll && !o.all {
				return misuse("--require-all goes with --all")
			}
			if o.all {
				route, o.method = "/v1/all/", cmp.Or(o.method, http.MethodPost)
			}
			req, err := c.newCall(ctx, route, args, o)
			if err != nil {
				return err
			}
			if err := checkSelectors(ctx, c.sidecar(), req.Header.Values(localapi.HeaderWhere) != nil); err != nil {
				return err
			}
			resp, err := c.asApp().Do(req)
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			if o.all {
				err = c.showFanOut(resp.Body, o.requireAll)
			} else {
				err = c.showAnswer(resp, o.include)
			}
			if err != nil {
				return failedCall{err, resp.Header.Get(localapi.HeaderRequestID)}
			}
			return nil
		})
	flags := command.Flags()
	flags.StringVarP(&o.data, "data", "d", "", "the body: `DATA`, @FILE, or @- for standard input")
	flags.StringVarP(&o.method, "request", "X", "", "the HTTP `METHOD` (default POST with a body, else GET)")
	flags.StringArrayVarP(&o.headers, "header", "H", nil, "a `HEADER` as 'Name: value'; may be repeated")
	flags.StringVar(&o.role, "role", "", "the `ROLE` to claim")
	flags.StringVar(&o.timeout, "timeout", "", "a deadline for the whole call, as a `DURATION` such as 10s")
	flags.BoolVar(&o.all, "all", false, "call every device of the type, by POST unless -X says otherwise, and print a line for each")
	flags.BoolVar(&o.requireAll, "require-all", false, "with --all: fail if a device could not be tried, since its machine is offline")
	whereFlag(command, &o.where, "only devices on machines")
	flags.BoolVar(&c.json, "json", false, "with --all: print JSON lines on a terminal too")
	flags.BoolVarP(&o.include, "include", "i", false, "show the answer's status and headers on standard error")
	return command
}

func (c *cli) newCall(ctx context.Context, route string, args []string, o callOptions) (*http.Request, error) {
	target := api.Path(route+"{}/{}", args[0], args[1])
	if len(args) > 2 {
		if !strings.HasPrefix(args[2], "/") && !strings.HasPrefix(args[2], "?") {
			target += "/"
		}
		target += strings.ReplaceAll(args[2], " ", "%20")
	}
	method := http.MethodGet
	if o.hasData {
		method = http.MethodPost
	}
	req, err := api.NewRequest(ctx, cmp.Or(o.method, method), target, nil)
	if err != nil {
		return nil, misuse("-X: %q is not an HTTP method", o.method)
	}
	for _, header := range o.headers {
		name, value, ok := strings.Cut(header, ":")
		name, value = strings.TrimSpace(name), strings.TrimSpace(value)
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil, misuse("-H: write 'Name: value', on one line")
		}
		req.Header.Add(name, value)
	}
	if o.role != "" {
		req.Header.Set(localapi.HeaderRole, o.role)
	}
	if o.where != "" {
		req.Header.Add(localapi.HeaderWhere, string(o.where))
	}
	if o.timeout != "" {
		if _, err := protocol.ParseDuration(o.timeout); err != nil {
			return nil, misuse("--timeout: %v", err)
		}
		req.Header.Set(localapi.HeaderTimeout, o.timeout)
	}
	return req, c.attachBody(req, o.data)
}

// attachBody gives a length wherever it knows one, since some apps take no other body.
func (c *cli) attachBody(req *http.Request, data string) error {
	path, isFile := strings.CutPrefix(data, "@")
	if !isFile {
		if data != "" {
			req.Body, req.ContentLength = io.NopCloser(strings.NewReader(data)), int64(len(data))
		}
		return nil
	}
	source, ok := c.in.(*os.File)
	if path != "-" {
		var err error
		if source, err = os.Open(path); err != nil {
			return err
		}
	} else if !ok {
		req.Body = io.NopCloser(c.in)
		return nil
	}
	info, err := source.Stat()
	if err == nil && info.IsDir() {
		err = fmt.Errorf("%s is a folder", path)
	}
	if req.Body = source; err == nil && info.Mode().IsRegular() {
		at, _ := source.Seek(0, io.SeekCurrent) // without one, it starts at 0
		req.ContentLength = info.Size() - at
	}
	return err
}

func (c *cli) showAnswer(resp *http.Response, include bool) error {
	if include {
		var head strings.Builder
		_ = resp.Header.Write(&head) // a Builder never fails
		c.say("%s\n%s", resp.Status, lines(strings.ReplaceAll(head.String(), "\r", "")))
	}
	if err := c.copyOut(resp.Body); err != nil {
		return fmt.Errorf("the answer broke off: %w", err)
	}
	if resp.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("the handler on %s answered %s", resp.Header.Get(localapi.HeaderFrom), resp.Status)
	}
	return nil
}
