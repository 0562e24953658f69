package localapi

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

type tenant struct{}

func TestAHandlersContextEndsWithTheCallOrTheService(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name string
		end  func(*incoming)
		want error
	}{
		{"the call ends", (*incoming).end, context.Canceled},
		{"the service's deadline passes", func(*incoming) { time.Sleep(2 * time.Hour) }, context.DeadlineExceeded},
	} {
		for _, waitedBefore := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				parent, cancel := context.WithTimeout(context.WithValue(t.Context(), tenant{}, "shop"), time.Hour)
				defer cancel()
				in := &incoming{service: &service{ctx: parent}}
				var ctx, derived context.Context = (*handlerContext)(in), nil
				if waitedBefore {
					derived, cancel = context.WithCancel(ctx)
					defer cancel()
				}
				if _, limited := ctx.Deadline(); ctx.Err() != nil || !limited {
					t.Fatalf("before %s, the error is %v, or the deadline is lost", c.name, ctx.Err())
				}
				c.end(in)
				if !errors.Is(ctx.Err(), c.want) || ctx.Value(tenant{}) != "shop" || waitedBefore && !errors.Is(derived.Err(), c.want) {
					t.Errorf("after %s, the error is %v, and the value %v", c.name, ctx.Err(), ctx.Value(tenant{}))
				}
				<-ctx.Done()
			})
		}
	}
}
