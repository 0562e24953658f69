package web

import (
	"cmp"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/signin"
)

// The pages that are linked to from outside the console.
const (
	CallbackPath  = "/login/callback"
	LoginCodePath = "/device"
	EnrolPath     = "/enrol"
)

// The cookies, whose prefix keeps other hosts of the domain from setting them, and the places for the CSRF token.
const (
	SessionCookie = "__Host-qmesh_session"
	CSRFCookie    = "__Host-qmesh_csrf"
	StateCookie   = "__Host-qmesh_state"
	CSRFField     = "csrf_token"
	CSRFHeader    = "X-CSRF-Token"
)

// Site is how visitors reach the broker.
type Site struct {
	PublicURL string // with no final slash; may be empty
	Proxies   []netip.Prefix
	SameSite  http.SameSite
}

// baseURL returns where a visitor finds the broker. The request's own host serves only for answers to that visitor.
func (s Site) baseURL(req *http.Request) string { return cmp.Or(s.PublicURL, "https://"+req.Host) }

func (s Site) trusts(ip netip.Addr) bool {
	return slices.ContainsFunc(s.Proxies, func(proxy netip.Prefix) bool { return proxy.Contains(ip) })
}

// Visitor takes the last address in X-Forwarded-For that a trusted proxy has added and that is none itself.
func (s Site) Visitor(req *http.Request) signin.Visitor {
	remote, _ := netip.ParseAddrPort(req.RemoteAddr)
	ip, hops := remote.Addr().Unmap().WithZone(""), strings.Split(strings.Join(req.Header.Values("X-Forwarded-For"), ","), ",")
	for i := len(hops) - 1; i >= 0 && s.trusts(ip); i-- {
		hop, err := parseHop(strings.TrimSpace(hops[i]))
		if err != nil {
			break
		}
		ip = hop.Unmap().WithZone("")
	}
	return signin.Visitor{Address: ip.String(), UserAgent: req.UserAgent()}
}

// parseHop drops the port that some proxies add.
func parseHop(text string) (netip.Addr, error) {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr(), nil
	}
	return netip.ParseAddr(text)
}

// Cookie also reports one that net/http would drop as malformed, with an empty value.
func Cookie(req *http.Request, name string) (value string, shown bool) {
	if cookie, err := req.Cookie(name); err == nil {
		return cookie.Value, true
	}
	return "", strings.Contains(req.Header.Get("Cookie"), name+"=")
}

// SetCookie deletes the cookie if the value is empty. Scripts may read only that of the CSRF token.
func (s Site) SetCookie(w http.ResponseWriter, name, value string) {
	cookie := &http.Cookie{Name: name, Value: value, Path: "/", Secure: true, HttpOnly: name != CSRFCookie, SameSite: s.SameSite}
	if name == StateCookie { // it must come back from the provider's site
		cookie.SameSite, cookie.MaxAge = http.SameSiteLaxMode, int(signin.PreLoginLifetime.Seconds())
	}
	if value == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(w, cookie)
}
