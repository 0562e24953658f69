package sealing

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/qmesh/qmesh/cmd/internal/meshtest"
	"github.com/qmesh/qmesh/localapi"
	"github.com/qmesh/qmesh/protocol"
)

// requests changes the calls on their last hop, after the broker's own checks.
func requests(change func(*frame)) func(*frame) {
	return func(f *frame) {
		if f.to != "" && f.isCall() {
			change(f)
		}
	}
}

func answers(change func(*frame)) func(*frame) {
	return func(f *frame) {
		if f.to == "office" && f.isAnswer() {
			change(f)
		}
	}
}

// routes changes what the broker says when it is asked who may serve a call.
func routes(change func(*protocol.Routes)) func(*frame) {
	var asked uint64
	return func(f *frame) {
		if f.from == "office" && f.Type == protocol.MsgResolve {
			asked = f.ID
		} else if f.to == "office" && f.Action == protocol.ActionResponse && f.ID == asked {
			answer, _ := protocol.Unmarshal[protocol.Routes](f.Payload)
			change(&answer)
			f.Payload = protocol.Marshal(answer)
		}
	}
}

func flip(f *frame)   { f.Payload[0] ^= 1 }
func unseal(f *frame) { f.Enveloped, f.Payload = false, []byte("forged") }

func TestAChangedRequestReachesNoHandler(t *testing.T) {
	t.Parallel()
	r := newRig(t, "tcp")
	depot := r.join("depot").Status().ID
	r.office.Call("depot:front/print", "").OK() // so that the machine to which calls are turned has keys of the office
	toDepot := func(f *frame) { f.Target.Machine, f.Peer = "depot", depot }
	for name, tamper := range map[string]func(*frame){
		"payload":    requests(flip),
		"cut":        requests(func(f *frame) { f.Payload = f.Payload[:len(f.Payload)-1] }),
		"empty":      requests(func(f *frame) { f.Payload = nil }),
		"number":     requests(func(f *frame) { f.Payload[len(f.Payload)-2] ^= 1 }),
		"device":     requests(func(f *frame) { f.Target.Device = "back" }),
		"message":    requests(func(f *frame) { f.Type = "erase" }),
		"role":       requests(func(f *frame) { f.Role = "owner" }),
		"request ID": requests(func(f *frame) { f.RequestID = "other" }),
		"sender":     requests(func(f *frame) { f.From.Machine, f.Peer = "depot", depot }),
		"unsealed":   requests(unseal),
		"receiver": func(f *frame) {
			if f.from == "office" && f.isCall() {
				toDepot(f)
			}
		},
		"receiver, also of the handshake": func(f *frame) {
			if f.from == "office" && f.Target.Machine == "shop" {
				toDepot(f)
			}
		},
	} {
		t.Log("changing:", name)
		before := r.begun.Load()
		r.set(tamper)
		r.office.Call(printer, secret).Fails(protocol.UnsealedPeer)
		r.works()
		meshtest.Equal(t, "calls that reached a handler", r.begun.Load(), before+1)
	}
}

func TestAFalseRouteIsRefused(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(answer *protocol.Routes, otherID string){
		"machine":    func(a *protocol.Routes, id string) { a.Routes[0].Machine, a.Routes[0].MachineID = "office", id },
		"machine ID": func(a *protocol.Routes, id string) { a.Routes[0].MachineID = id },
		"device":     func(a *protocol.Routes, _ string) { a.Routes[0].Device = "back" },
		"role":       func(a *protocol.Routes, _ string) { a.Role = "owner" },
		"unsealed":   func(a *protocol.Routes, _ string) { a.Routes[0].Qconn = true },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, "tcp")
			other := r.office.Status().ID
			lie := routes(func(answer *protocol.Routes) { change(answer, other) })
			r.set(func(f *frame) {
				if lie(f); f.from == "office" && f.Peer == other {
					f.Target.Machine = "office" // or else the broker itself would object
				}
			})
			r.office.Call(printer, secret, localapi.HeaderRole, "till").Fails(protocol.UnsealedPeer)
			meshtest.Equal(t, "calls that reached a handler", r.begun.Load(), 0)
			r.hasNotSeen(secret)
		})
	}
}

func TestAChangedAnswerIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, "tcp")
	last := func(fits func(*frame) bool) []byte { // without the relay's lock, which a tamperer holds
		for i := len(r.frames) - 2; ; i-- {
			if f := &r.frames[i]; fits(f) {
				return f.Payload
			}
		}
	}
	for name, change := range map[string]func(*frame){
		"payload":  flip,
		"empty":    func(f *frame) { f.Payload = nil },
		"unsealed": unseal,
		"swapped for that of the call before": func(f *frame) {
			f.Payload = last(func(old *frame) bool { return old.to == "office" && old.isAnswer() })
		},
		"swapped for the request": func(f *frame) { f.Payload = last((*frame).isCall) },
		"passed off as a refusal": func(f *frame) { f.Code, f.Undelivered = protocol.Busy, true },
	} {
		t.Log("changing:", name)
		before := r.begun.Load()
		r.set(answers(change))
		meshtest.Contains(t, r.office.Call(printer, secret).Fails(protocol.OutcomeUnknown).Message, "seal does not verify")
		r.works()
		meshtest.Equal(t, "calls that reached a handler", r.begun.Load(), before+2)
	}
}

// secondPiece changes a body after its start has got through.
func secondPiece(change func(piece []byte) (out [][]byte, end bool)) func(*frame) {
	return func(f *frame) {
		f.pieces = func(n int, piece []byte) ([][]byte, bool) {
			if n == 1 {
				return change(piece)
			}
			return [][]byte{piece}, false
		}
	}
}

func TestAChangedBodyIsNeverTakenForWhole(t *testing.T) {
	onBothTransports(t, func(t *testing.T, r *rig) {
		// Neither direction states a length, so only the seal marks the end.
		r.shop.Offer("stream", "printer", "print", meshtest.App(t, func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, large)
		}))
		for name, change := range map[string]func([]byte) ([][]byte, bool){
			"altered":  func(p []byte) ([][]byte, bool) { p[len(p)/2] ^= 1; return [][]byte{p}, false },
			"dropped":  func([]byte) ([][]byte, bool) { return nil, false },
			"repeated": func(p []byte) ([][]byte, bool) { return [][]byte{p, p}, false },
			"cut":      func([]byte) ([][]byte, bool) { return nil, true },
		} {
			t.Log("a piece is:", name)
			before := r.whole.Load()
			r.set(requests(secondPiece(change)))
			resp, err := r.office.Open(t.Context(), http.MethodPost, "/v1/to/"+printer, io.MultiReader(strings.NewReader(large)))
			if err == nil { // else the sidecar has hung up on the rest of the body
				meshtest.Must(t, resp.Body.Close())
				meshtest.Equal(t, "an error is reported", resp.Header.Get(localapi.HeaderError) != "", true)
			}
			meshtest.Equal(t, "bodies taken for whole", r.whole.Load(), before)

			r.set(answers(secondPiece(change)))
			reply := r.office.Call("shop:stream/print", "")
			meshtest.Equal(t, "the answer is taken for whole", reply.Succeeded(), false)
			meshtest.Equal(t, "what came of it is genuine", reply.Code() != "" || strings.HasPrefix(large, reply.Body), true)
			r.works()
		}
	})
}

func TestAReplayedRequestRunsOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, "tcp")
	r.works()
	recorded := r.seen(func(f *frame) bool { return f.to == "shop" && f.isCall() })[1]
	replay := func(id uint64) *frame {
		t.Helper()
		links := r.seen(func(f *frame) bool { return f.to == "shop" })
		recorded.ID = id
		meshtest.Must(t, links[len(links)-1].onward.Send(&recorded.Message))
		var replies []frame
		meshtest.Until(t, "the shop replies", func() bool {
			replies = r.seen(func(f *frame) bool { return f.from == "shop" && f.ID == id })
			return len(replies) > 0
		})
		return &replies[0]
	}
	refusal := replay(1 << 40)
	meshtest.Contains(t, refusal.Error, "replay")
	meshtest.Equal(t, "said to be undelivered", refusal.Undelivered, false)

	r.shop.Stop()
	r.shop.Start().Reaches(localapi.Connected)
	meshtest.Equal(t, "the refusal after a restart", replay(1<<41).Code, protocol.UnsealedPeer)
	meshtest.Equal(t, "calls that reached a handler", r.begun.Load(), 1)
}

// The manual admits this: a refusal for lost keys cannot be sealed, so the broker can forge one.
func TestAForgedRefusalRepeatsACallUnderOneRequestID(t *testing.T) {
	t.Parallel()
	r := newRig(t, "tcp")
	forged := false
	r.set(answers(func(f *frame) {
		if !forged {
			f.Message, forged = *protocol.Refusal(f.ID, protocol.Errorf(protocol.UnsealedPeer, "forged")), true
			f.Handshake = true
		}
	}))
	r.office.Call(printer, secret).OK()
	meshtest.Equal(t, "calls that reached a handler", r.begun.Load(), 2)
	calls := r.seen(func(f *frame) bool { return f.to == "shop" && f.isCall() })
	meshtest.Equal(t, "the second's request ID", calls[2].RequestID, calls[1].RequestID)
}
