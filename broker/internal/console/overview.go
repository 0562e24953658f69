package console

import (
	"time"

	"github.com/qmesh/qmesh/localapi"
)

// The chart's box, in the units of its SVG.
const (
	barPitch    = 10
	chartHeight = 120
)

type overviewPage struct {
	localapi.Overview
	Codes                  localapi.ApplicantList
	Bars                   []bar
	Answered, Failed, Peak int64
	CAEndsSoon             bool
}

// bar is one minute, with the failed calls on top of the answered.
type bar struct {
	localapi.Minute
	X, AnsweredY, AnsweredHeight, FailedY, FailedHeight, MinutesAgo int
}

func showOverview(r *request) error {
	overview, err := get[localapi.Overview](r, "/v1/admin/overview")
	if err != nil {
		return err
	}
	page := overviewPage{Overview: overview, Codes: r.applicants(), CAEndsSoon: time.Until(overview.CAExpiresAt) < 365*24*time.Hour}
	for _, minute := range overview.Calls {
		page.Answered += minute.Answered
		page.Failed += minute.Failed
		page.Peak = max(page.Peak, minute.Answered+minute.Failed)
	}
	height := func(calls int64) int { // a single call still shows
		return int(max(calls*(chartHeight-4)/max(page.Peak, 1), 2*min(calls, 1)))
	}
	for i, minute := range overview.Calls {
		b := bar{Minute: minute, X: i * barPitch, AnsweredHeight: height(minute.Answered), FailedHeight: height(minute.Failed), MinutesAgo: len(overview.Calls) - 1 - i}
		b.AnsweredY = chartHeight - b.AnsweredHeight
		b.FailedY = b.AnsweredY - b.FailedHeight
		page.Bars = append(page.Bars, b)
	}
	render(r, page)
	return nil
}
