package console

import (
	"crypto/rand"
	"crypto/subtle"
	"net/http"
	"net/url"
	"strings"

	"github.com/qmesh/qmesh/broker/internal/signin"
	"github.com/qmesh/qmesh/broker/internal/web"
)

const maxNext = 2048

// localPath keeps a link from sending an operator to another site after signing in.
func localPath(next string) string {
	parsed, err := url.Parse(next)
	if err != nil || len(next) > maxNext || !strings.HasPrefix(next, "/") || strings.HasPrefix(parsed.Path, "/login") ||
		strings.HasPrefix(next, "//") || strings.ContainsFunc(next, func(r rune) bool { return r == '\\' || r <= ' ' || r > '~' }) {
		return "/"
	}
	return next
}

type signInPage struct {
	Providers []string
	Next      string
}

// showSignIn guards its form with a token of its own, since there is no session yet to hold one.
func (r *request) showSignIn(fault error) {
	r.fail(fault)
	r.frame.CSRF, _ = web.Cookie(r.Request, web.CSRFCookie)
	if r.frame.CSRF == "" {
		r.frame.CSRF = rand.Text()
		r.SetCookie(r.w, web.CSRFCookie, r.frame.CSRF)
	}
	r.template, r.frame.Title = "login", "Sign in"
	render(r, signInPage{Providers: r.SignIn.Providers(), Next: localPath(r.FormValue("next"))})
}

func signInWithPassword(r *request) {
	held, _ := web.Cookie(r.Request, web.CSRFCookie)
	if held == "" || subtle.ConstantTimeCompare([]byte(held), []byte(r.PostFormValue(web.CSRFField))) != 1 {
		r.showSignIn(signin.ErrCSRF)
		return
	}
	cookies, err := r.SignIn.SignInWithPassword(r.Context(), r.Visitor(r.Request), r.PostFormValue("name"), r.PostFormValue("password"))
	if err != nil {
		r.showSignIn(err)
		return
	}
	r.enter(cookies)
	r.redirect(localPath(r.PostFormValue("next")))
}

// enter ends the session that the browser had before, if any.
func (r *request) enter(cookies signin.Cookies) {
	if old, shown := web.Cookie(r.Request, web.SessionCookie); shown {
		if visit, err := r.SignIn.Resume(r.Context(), r.Visitor(r.Request), old); err == nil {
			_ = visit.End(r.Context()) // it lapses by itself
		}
	}
	r.SetCookie(r.w, web.SessionCookie, cookies.Session)
	r.SetCookie(r.w, web.CSRFCookie, cookies.CSRF)
}

func beginSignIn(r *request) {
	location, state, err := r.SignIn.BeginSignIn(r.Context(), r.Visitor(r.Request), r.query("provider"), localPath(r.query("next")))
	if err != nil {
		r.showSignIn(err)
		return
	}
	r.SetCookie(r.w, web.StateCookie, state)
	http.Redirect(r.w, r.Request, location, http.StatusSeeOther)
}

func finishSignIn(r *request) {
	back := signin.Return{State: r.query("state"), Code: r.query("code"), Issuer: r.query("iss"), Error: r.query("error")}
	back.BrowserState, _ = web.Cookie(r.Request, web.StateCookie)
	cookies, next, err := r.SignIn.FinishSignIn(r.Context(), r.Visitor(r.Request), back)
	if err != nil {
		r.showSignIn(err)
		return
	}
	r.SetCookie(r.w, web.StateCookie, "")
	r.enter(cookies)
	if r.SameSite != http.SameSiteStrictMode {
		r.redirect(next)
		return
	}
	// A redirect would still count as coming from the provider's site, and so lose a strict cookie.
	r.w.Header().Set("Refresh", "0; url="+r.PublicURL+next)
	r.template, r.frame.Title = "entered", "Signed in"
	render(r, next)
}

func signOut(r *request) (string, error) {
	if err := r.visit.End(r.Context()); err != nil {
		return "", err
	}
	r.SetCookie(r.w, web.SessionCookie, "")
	r.SetCookie(r.w, web.CSRFCookie, "")
	return "/login", nil
}

func rotateCSRF(r *request) (string, error) {
	token, err := r.visit.CSRF(r.Context(), "")
	if err == nil {
		r.SetCookie(r.w, web.CSRFCookie, token)
	}
	return "/", err
}
