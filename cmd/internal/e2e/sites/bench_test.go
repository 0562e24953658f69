package sites

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/link"
	"github.com/qmesh/qmesh/protocol/pki"
)

// extra is a machine that speaks a sidecar's wire and does nothing else, so that thousands fit beside the broker.
type extra struct {
	conn    *link.Conn
	replies chan *protocol.Message
	notices atomic.Int32
}

func dialExtra(ctx context.Context, tasks *sync.WaitGroup, address string, config *tls.Config) (*extra, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	config.NextProtos, config.InsecureSkipVerify = []string{protocol.ALPNQmesh}, true
	e := &extra{replies: make(chan *protocol.Message, 1)}
	if e.conn, err = link.DialTCP(ctx, socket, config); err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { e.conn.Close(link.ReasonDone, "over") })
	tasks.Go(func() {
		_ = e.conn.Run(func(m *protocol.Message, body *link.BodyReader) {
			if body.Close(); m.Action == protocol.ActionResponse {
				e.replies <- m
			} else {
				e.notices.Add(1)
			}
		})
	})
	_, err = ask(e, protocol.MsgHello, protocol.Hello{Build: protocol.ThisBuild("extra"), Instance: "one", Keepalive: time.Hour})
	return e, err
}

func ask[T any](e *extra, message string, payload T) ([]byte, error) {
	_ = e.conn.Send(&protocol.Message{
		ID: 1, Action: protocol.ActionRequest, Target: protocol.Target{Machine: protocol.System}, Type: message, Payload: protocol.Marshal(payload),
	})
	select {
	case reply := <-e.replies:
		return reply.Payload, reply.Err()
	case <-e.conn.Context().Done():
		return nil, context.Cause(e.conn.Context())
	}
}

// chain is a broker with a real till and a real printer in the site "s0", and extras for all else.
type chain struct {
	hub, till, printer *meshtest.Process
	tasks              sync.WaitGroup
	tills              [][]*extra // by site
}

func (c *chain) admit(name string, site int, role string) error {
	approval := localapi.Approval{Roles: []string{role}, Labels: protocol.Labels{"site": fmt.Sprint("s", site)}}
	if reply := c.hub.Do(http.MethodPost, "/v1/admin/machines/"+name+"/approve", meshtest.JSON(approval)); !reply.Succeeded() {
		return fmt.Errorf("approving %s: %s", name, reply.Body)
	}
	return nil
}

func (c *chain) enrol(ctx context.Context, token, name string, site int, role string) (*extra, error) {
	tokenKey := pki.DeriveTokenKey(token)
	ca, _ := tokenKey.CA() // a fault in these four shows in the handshake or the reply
	pass, _ := ca.ClientCertificate(time.Now())
	key, _ := pki.NewKey()
	csr, _ := pki.NewCSR(name, key)
	e, err := dialExtra(ctx, &c.tasks, c.hub.Address, &tls.Config{ServerName: tokenKey.ServerName, Certificates: []tls.Certificate{*pass}})
	if err != nil {
		return nil, err
	}
	payload, err := ask(e, protocol.MsgProvision, protocol.Provision{Hostname: name, CSR: csr})
	if e.conn.Close(link.ReasonDone, "provisioned"); err != nil {
		return nil, err
	}
	reply, _ := protocol.Unmarshal[protocol.ProvisionReply](payload)
	certs, err := pki.ParseCertificates(reply.Certificate)
	if err == nil {
		err = c.admit(name, site, role)
	}
	if err != nil {
		return nil, err
	}
	return dialExtra(ctx, &c.tasks, c.hub.Address, &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certs[0].Raw}, PrivateKey: key}}})
}

// watch has a till ask what a sidecar would, after which it is told of each change to the answers.
func (e *extra) watch() error {
	_, err := ask(e, protocol.MsgResolve, protocol.Resolve{Target: protocol.Target{DeviceType: "printer"}, Message: "print"})
	if err != nil && !errors.Is(err, protocol.MachineOffline) {
		return err
	}
	_, err = ask(e, protocol.MsgDiscover, protocol.Discover{Watch: true})
	return err
}

func (c *chain) addSite(ctx context.Context, site int, token string) error {
	tills := 3 // beside the two real machines
	if site > 0 {
		printer, err := c.enrol(ctx, token, fmt.Sprint("printer-", site), site, "printer")
		if err != nil {
			return err
		}
		devices := protocol.RegisterDevices{Devices: []protocol.Device{{Name: "front", Type: "printer", Messages: []string{"print"}}}}
		if _, err := ask(printer, protocol.MsgRegisterDevices, devices); err != nil {
			return err
		}
		tills = 4
	}
	for i := range tills {
		till, err := c.enrol(ctx, token, fmt.Sprint("till-", site, "-", i), site, "till")
		if err == nil {
			err = till.watch()
		}
		if err != nil {
			return err
		}
		c.tills[site] = append(c.tills[site], till)
	}
	return nil
}

func newChain(b *testing.B, sites int) *chain {
	const sitesPerToken = 150
	c := &chain{tills: make([][]*extra, sites)}
	b.Cleanup(c.tasks.Wait)
	c.hub = meshtest.NewBroker(b, `keepalive: 1h
roles: [{name: till, submit: [print], to: "site=$site"}, {name: printer, provide: [print]}]`).Start()
	c.till, c.printer = c.hub.Join("till", ""), c.hub.Join("printer", "")
	meshtest.Must(b, c.admit("till", 0, "till"))
	meshtest.Must(b, c.admit("printer", 0, "printer"))
	c.printer.Offer("front", "printer", "print", meshtest.App(b, meshtest.Echo))
	var adding errgroup.Group
	adding.SetLimit(8)
	var token string
	for site := range sites {
		if site%sitesPerToken == 0 {
			token = meshtest.Decode[localapi.ProvisionToken](c.hub.Do(http.MethodPost, "/v1/admin/provision-tokens", "{}")).Token
		}
		own := token
		adding.Go(func() error { return c.addSite(b.Context(), site, own) })
	}
	meshtest.Must(b, adding.Wait())
	return c
}

// cost returns the processor time that the three daemons take for a call.
func (c *chain) cost(b *testing.B) time.Duration {
	const callers, each = 32, 400
	before := meshtest.ProcessorTime(b, c.hub, c.till, c.printer)
	var calling sync.WaitGroup
	for range callers {
		calling.Go(func() {
			for range each {
				if reply := c.till.Call("@printer/print", "a receipt"); !reply.Succeeded() {
					b.Errorf("got status %d, error %v: %s", reply.Status, reply.Err, reply.Body)
					return
				}
			}
		})
	}
	calling.Wait()
	return (meshtest.ProcessorTime(b, c.hub, c.till, c.printer) - before) / (callers * each)
}

// told returns how many tills hear of a change, in the first site and in the others.
func (c *chain) told(b *testing.B, change func()) (inside, outside int) {
	for _, till := range slices.Concat(c.tills...) {
		meshtest.Must(b, till.watch())
		till.notices.Store(0)
	}
	change()
	for site, tills := range c.tills {
		for _, till := range tills {
			meshtest.Must(b, till.watch()) // whose answer follows any notice
			switch {
			case till.notices.Load() == 0:
			case site == 0:
				inside++
			default:
				outside++
			}
		}
	}
	return inside, outside
}

func (c *chain) awaitPrinter(b *testing.B, online bool) {
	meshtest.Until(b, "the broker knows", func() bool {
		return meshtest.Decode[localapi.Machine](c.hub.Do(http.MethodGet, "/v1/admin/machines/printer", "")).Online == online
	})
}

// BenchmarkAThousandSites fails if a call costs more than 1.2 times as much among 1,000 sites of five machines as in a
// mesh of one, or if a printer's restart is news to any machine outside its site. The two meshes take turns.
func BenchmarkAThousandSites(b *testing.B) {
	const sites, rounds, bound = 1000, 7, 1.2
	one, many := newChain(b, 1), newChain(b, sites)
	var ratios []float64
	for b.Loop() {
		for range rounds {
			ratios = append(ratios, float64(many.cost(b))/float64(one.cost(b)))
		}
	}
	slices.Sort(ratios)
	ratio := ratios[len(ratios)/2]
	if b.ReportMetric(ratio, "x-processor-time"); ratio > bound {
		b.Errorf("a call takes %.2f times the processor time, and the bound is %v: %.2f", ratio, bound, ratios)
	}
	for _, step := range []struct {
		name   string
		change func()
	}{
		{"going", func() { many.printer.Signal(syscall.SIGTERM); many.printer.Wait(); many.awaitPrinter(b, false) }},
		{"coming", func() { many.printer.Start(); many.awaitPrinter(b, true) }},
	} {
		inside, outside := many.told(b, step.change)
		b.ReportMetric(float64(inside), "told-of-"+step.name+"-in-its-site")
		if b.ReportMetric(float64(outside), "told-of-"+step.name+"-elsewhere"); outside > 0 || inside != len(many.tills[0]) {
			b.Errorf("a printer's %s was news to %d of its own %d tills, and to %d others", step.name, inside, len(many.tills[0]), outside)
		}
	}
}
