// App answers HTTP at its argument: a TCP address, or a Unix socket that its group may open.
package main

import (
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
)

func main() {
	syscall.Umask(0o007)
	network := "tcp"
	if filepath.IsAbs(os.Args[1]) {
		network = "unix"
	}
	listener, err := net.Listen(network, os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "printed %s for %s\n", r.URL.Path, r.Header.Get("Qmesh-From"))
	})))
}
