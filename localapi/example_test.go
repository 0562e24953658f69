package localapi_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

func ExampleClient_Call() {
	var client localapi.Client
	answer, err := client.Call(context.Background(), localapi.Request{Target: "@printer", Message: "print", Body: []byte("hello")})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d from %s: %s\n", answer.Status, answer.Header.Get(localapi.HeaderFrom), answer.Body)
}

// The code of an error says whether the call may have run.
func ExampleClient_Call_errors() {
	client := localapi.Client{Socket: "/nowhere/sidecar.sock"}
	switch _, err := client.Call(context.Background(), localapi.Request{Target: "shop-1", Message: "print"}); {
	case errors.Is(err, protocol.BrokerUnreachable), errors.Is(err, protocol.MachineOffline):
		fmt.Println("not delivered, so it is safe to try again")
	case errors.Is(err, protocol.OutcomeUnknown):
		fmt.Println("it may have run")
	}
	// Output: not delivered, so it is safe to try again
}

func ExampleClient_Handle() {
	var client localapi.Client
	device := localapi.Device{Name: "front", Type: "printer", Handlers: []localapi.Handler{{Message: "print"}}}
	log.Fatal(client.Handle(context.Background(), device, func(ctx context.Context, req *localapi.Request) (*localapi.Response, error) {
		if err := localapi.Ack(ctx); err != nil { // slow work does this now and then, to gain time
			return nil, err
		}
		return &localapi.Response{Body: req.Body}, nil
	}))
}

func ExampleClient_Serve() {
	var client localapi.Client
	device := localapi.Device{Name: "manuals", Type: "files", Handlers: []localapi.Handler{{Message: "read"}}}
	log.Fatal(client.Serve(context.Background(), device, http.FileServer(http.Dir("/usr/share/doc"))))
}

func ExampleClient_All() {
	var client localapi.Client
	for result, err := range client.All(context.Background(), localapi.Request{Target: "@printer", Message: "print"}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(result.Machine, result.Device, result.Status, result.Error)
	}
}

func ExampleClient_Transport() {
	var client localapi.Client
	web := http.Client{Transport: client.Transport("@files", "read")}
	resp, err := web.Get("http://files/") //nolint:noctx // for brevity
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	if _, err := io.Copy(os.Stdout, resp.Body); err != nil {
		log.Print(err)
	}
}

// A follower keeps the cursor, and so gets each change once.
func ExampleClient_Read() {
	var client localapi.Client
	for query := (localapi.LogQuery{Wait: time.Minute}); ; {
		page, err := client.Read(context.Background(), "sales", query)
		if err != nil {
			log.Fatal(err)
		}
		for _, change := range page.Changes {
			fmt.Printf("%s %s %s\n", change.Author, change.Doc, change.Payload)
		}
		query.After = page.Cursor
	}
}
