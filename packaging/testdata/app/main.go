// App answers HTTP on the Unix socket that its argument names, which its group may open.
package main

import (
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"syscall"
)

func main() {
	syscall.Umask(0o007)
	listener, err := net.Listen("unix", os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "printed %s for %s\n", r.URL.Path, r.Header.Get("Qmesh-From"))
	})))
}
