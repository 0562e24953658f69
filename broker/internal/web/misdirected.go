package web

import (
	"log/slog"
	"net/http"
	"time"

	"golang.org/x/time/rate"
)

// misdirected takes the note that a machine leaves with a proxy which it has met in place of the broker. Anyone can send
// one, so it is logged seldom.
func misdirected(logger *slog.Logger) http.HandlerFunc {
	seldom := &rate.Sometimes{Interval: 10 * time.Minute}
	return func(w http.ResponseWriter, req *http.Request) {
		const cause = "a machine says that a proxy before the broker ends TLS; make it pass TCP through unchanged, or give machines the broker's own port"
		seldom.Do(func() { logger.Warn(cause, "from", req.RemoteAddr) })
		http.Error(w, cause, http.StatusMisdirectedRequest)
	}
}
