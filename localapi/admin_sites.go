package localapi

import (
	"time"

	"github.com/qmesh/qmesh/protocol"
)

// Site counts the machines that have one value of the label "site". Revoked ones are left out.
type Site struct {
	Name   string `json:"name"`
	Online int    `json:"online"`
	// Offline were let in, and have no link or an expired certificate. OfflineMachines names the first few.
	Offline         int      `json:"offline"`
	OfflineMachines []string `json:"offline_machines"`
	// Waiting are not let in yet, and so are neither online nor offline.
	Waiting int `json:"waiting"`
	// Unhealthy counts the devices of online machines that fail their health checks.
	Unhealthy int `json:"unhealthy"`
}

// SiteList is one page of sites, the worst first: by the share of their machines that is offline.
type SiteList struct {
	Sites []Site `json:"sites"`
	Next  string `json:"next,omitempty"`
	// Count is of the sites on all pages. Of those, Down have only offline machines, and Degraded have some.
	Count    int `json:"count"`
	Down     int `json:"down"`
	Degraded int `json:"degraded"`
	// NoSite counts the machines that belong to none.
	NoSite Site `json:"no_site"`
	// Where is the selector that picked the machines which are counted.
	Where protocol.Selector `json:"where,omitempty"`
}

// Down reports whether the site has machines that were let in, and none of them is online.
func (s Site) Down() bool { return s.Offline > 0 && s.Online == 0 }

// WaitingApplicant is an Applicant without its code, which an operator must have from the machine itself.
type WaitingApplicant struct {
	Name      string    `json:"name"`
	Address   string    `json:"address"`
	Platform  string    `json:"platform"`
	Model     string    `json:"model"`
	Version   string    `json:"version"`
	Holder    string    `json:"holder,omitempty"`
	ExpiresAt time.Time `json:"expires_at"`
}

// ApplicantList answers GET /v1/admin/codes, the newest first. It has no pages, since a cursor would give a code away.
type ApplicantList struct {
	Applicants []WaitingApplicant `json:"applicants"`
	// More says that others wait beyond the limit.
	More bool `json:"more"`
}
