package signin

import (
	"strings"
	"testing"
	"time"

	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
	"github.com/qmesh/qmesh/protocol/oauth"
)

func TestOnlyAPollThatIsTooFastSlowsDown(t *testing.T) {
	run(t, func(r *rig) {
		device := r.start(nil)
		equal(r, "the seconds that it lasts", device.ExpiresIn, 600)
		for range 3 {
			r.expect(errOf(r.poll(device)), oauth.Pending)
			r.expect(errOf(r.poll(device)), oauth.SlowDown)
			time.Sleep(time.Duration(device.Interval) * time.Second * 8 / 10)
		}
		time.Sleep(10 * time.Minute)
		r.must(r.CleanUp(r.ctx))
		r.expect(errOf(r.poll(device)), oauth.Expired)
		r.expect(r.visit(r.signIn("ada").Session).DecideLogin(r.ctx, device.UserCode, true), protocol.NotFound)
	})
}

func TestCodesWorkOnce(t *testing.T) {
	run(t, func(r *rig) {
		device, denied, ada := r.start(nil), r.start(nil), r.visit(r.signIn("ada").Session)
		typed := strings.ToLower(strings.ReplaceAll(device.UserCode, "-", ""))
		equal(r, "the approvals that pass", atOnce(4, func() error { return ada.DecideLogin(r.ctx, typed, true) }), 1)
		r.expect(errOf(r.poll(oauth.Device{DeviceCode: device.UserCode})), oauth.InvalidGrant)
		equal(r, "the polls that pass", atOnce(8, func() error { return errOf(r.poll(device)) }), 1)
		r.refuses(oauth.InvalidGrant, "unknown or used", func() error { return errOf(r.poll(device)) })

		r.must(ada.DecideLogin(r.ctx, denied.UserCode, false))
		r.expect(ada.DecideLogin(r.ctx, denied.UserCode, true), protocol.NotFound)
		r.expect(errOf(r.poll(denied)), oauth.Denied)
	})
}

func TestALoginEndsWithItsApproverBeforeThePoll(t *testing.T) {
	run(t, func(r *rig) {
		device := r.start(nil)
		r.must(r.visit(r.signIn("ada").Session).DecideLogin(r.ctx, device.UserCode, true))
		r.must(errOf(r.RevokeUser(r.ctx, hub, "ada")))
		r.expect(errOf(r.poll(device)), oauth.InvalidGrant)
	})
}

func TestGuessesAreLimited(t *testing.T) {
	run(t, func(r *rig) {
		code, ada := r.start(nil).UserCode, r.visit(r.signIn("ada").Session)
		for range 10 {
			r.must(errOf(ada.LoginRequest(r.ctx, code)))
			r.expect(errOf(r.Applicant(r.ctx, ada.Actor, "AAAA-AAAA")), protocol.NotFound)
		}
		r.expect(errOf(ada.LoginRequest(r.ctx, code)), protocol.Busy)
		ada.Subject.Name = "operator with a new email"
		r.expect(errOf(ada.LoginRequest(r.ctx, code)), protocol.Busy)
		r.must(errOf(r.visit(r.signIn("bob").Session).LoginRequest(r.ctx, code)))
		time.Sleep(7 * time.Second)
		r.must(errOf(ada.LoginRequest(r.ctx, code)))
	})
}

func TestNeitherKindOfCodePassesForTheOther(t *testing.T) {
	run(t, func(r *rig) {
		shop, ada := r.host(), r.visit(r.signIn("ada").Session)
		login, machine := r.start(nil), r.start(shop.machine)
		r.expect(errOf(r.ApproveCode(r.ctx, ada.Actor, login.UserCode, localapi.Admission{})), protocol.InvalidRequest)
		r.expect(ada.DecideLogin(r.ctx, machine.UserCode, true), protocol.InvalidRequest)
		r.expect(errOf(r.poll(login)), oauth.Pending)
		r.expect(errOf(r.poll(machine)), oauth.Pending)
		r.expect(r.useJWT(shop.approved(localapi.Admission{})), ErrRefused)
		r.expect(errOf(shop.register(r.login("ada").AccessToken)), oauth.InvalidGrant)
	})
}
