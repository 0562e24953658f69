package server

import (
	"net/http"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// WriteError answers with an error of the mesh, for the doors that net/http serves.
func WriteError(w http.ResponseWriter, err error) {
	e := protocol.AsError(err)
	w.Header().Set(localapi.HeaderError, string(e.Code))
	if e.Code == protocol.Busy {
		w.Header().Set("Retry-After", "1")
	}
	WriteJSON(w, e.Code.Status(), e)
}

// WriteJSON answers with a value, likewise.
func WriteJSON[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(EncodeJSON(value)) // the caller has gone
}
