package group

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const (
	// maxHandlers bounds the handlers that run at once. The askers' own bounds keep a small group far
	// below it, unless handlers never return.
	maxHandlers = 8192
	// maxIdlers bounds the goroutines that wait for a request.
	maxIdlers = 64
	// responseWindow is how many bytes of responses may be on their way to one member.
	responseWindow = 2 << 20
	// maxErrorText bounds the text of an error that is sent to the asker.
	maxErrorText = 4 << 10
	// handlerPatience is for how long after Join requests wait for the program to call Handle.
	handlerPatience = 2 * time.Second
)

var errGivenUp = errors.New("the member that asked has given up")

type handler = func(ctx context.Context, from view.Member, request []byte) ([]byte, error)

// handling is a Group's state for the requests of all peers. The endpoint's lock guards it.
type handling struct {
	handler  handler
	running  int
	joinedAt time.Time // zero until Join returns

	// These need no lock.
	idle   chan *handlerJob // where goroutines wait for a request; closed when the stack stops
	idlers atomic.Int64
}

func (h *handling) expectHandler() { h.joinedAt = time.Now() }

// serving is the requests of one peer that this member is handling. The endpoint's lock guards it.
type serving struct {
	jobs       map[uint64]*handlerJob // by the request's number
	unreceived int                    // bytes of responses that the peer has not credited
}

func (s *serving) cancel(number uint64) {
	if job := s.jobs[number]; job != nil {
		job.cancel(errGivenUp)
	}
}

func (s *serving) cancelAll(cause error) {
	for _, job := range s.jobs {
		job.cancel(cause)
	}
}

// Handle sets the function that answers the requests of [Group.Ask] and [Group.AskAll], in place of any
// earlier one. Call it right after [Join]. For the first two seconds requests wait for that; later, a
// member without a handler refuses them.
//
// Each request is handled on a goroutine of its own, whether or not the program is calling
// [Group.Receive]. A handler may keep the request, but not change it. It may call any method of the
// Group, and should pass its ctx on to them. That context ends when the asker gives up, when it leaves
// the view, and when this member loses its majority or stops. Neither Leave nor Close waits for handlers.
// A panic in one is logged, and fails only its request.
func (g *Group) Handle(fn func(ctx context.Context, from view.Member, request []byte) ([]byte, error)) {
	g.change(func() { g.handling.handler = fn })
}

func (g *Group) attachHandling(p *stack.Port) {
	g.handling.idle = make(chan *handlerJob)
	p.Bound("handlers of requests", maxHandlers, func() int {
		g.mu.Lock()
		defer g.mu.Unlock()
		return g.handling.running
	})
}

// onRequest starts a handler. It runs on the stack's goroutine, with the lock held.
func (g *Group) onRequest(p *peer, number uint64, data []byte) {
	if g.leaving {
		g.sendSoon(failure(p, number, kindRefused, "it is leaving"))
		return
	}
	if g.handling.running >= maxHandlers {
		g.sendSoon(failure(p, number, kindRefused, fmt.Sprintf("%d of its handlers have not returned", maxHandlers)))
		return
	}
	job := &handlerJob{group: g, handler: g.handling.handler, from: p, number: number, request: data}
	job.ctx, job.cancel = context.WithCancelCause(context.WithValue(context.Background(), jobKey{}, job))
	if p.serving.jobs == nil {
		p.serving.jobs = map[uint64]*handlerJob{}
	}
	p.serving.jobs[number] = job
	g.handling.running++
	select {
	case g.handling.idle <- job:
	default:
		go g.work(job)
	}
}

// work serves one request, and then waits for another, unless enough goroutines do so already. A new
// goroutine for each would cost more than a quick handler does, since its stack has to grow.
func (g *Group) work(job *handlerJob) {
	for {
		g.serve(job)
		if g.handling.idlers.Add(1) > maxIdlers {
			g.handling.idlers.Add(-1)
			return
		}
		var isOpen bool
		job, isOpen = <-g.handling.idle
		g.handling.idlers.Add(-1)
		if !isOpen {
			return
		}
	}
}

// failure returns a response that has a text in place of data.
func failure(p *peer, number, kind uint64, text string) outgoing {
	if len(text) > maxErrorText {
		text = strings.ToValidUTF8(text[:maxErrorText], "")
	}
	return outgoing{to: p.ID, kind: kind, number: number, data: []byte(text)}
}

// serve sends one response to a request, however its handler ends.
func (g *Group) serve(job *handlerJob) {
	ctx, fn := job.ctx, job.handler
	p, number := job.from, job.number
	var response outgoing
	defer func() {
		if response.kind == 0 {
			response = g.abort(p, number, recover())
		}
		g.respond(ctx, p, response)
	}()
	if fn == nil {
		fn = g.awaitHandler(ctx)
	}
	if fn == nil {
		response = failure(p, number, kindRefused, "it has no handler; its program must call Handle")
		return
	}
	data, err := fn(ctx, p.Member, job.request)
	switch {
	case err != nil && ctx.Err() != nil:
		response = failure(p, number, kindAborted, err.Error())
	case err != nil:
		response = failure(p, number, kindHandlerError, err.Error())
	case len(data) > g.maxMessage:
		text := fmt.Sprintf("its handler has returned %d bytes, and a reply has at most %d", len(data), g.maxMessage)
		response = failure(p, number, kindTooLarge, text)
	default:
		response = outgoing{to: p.ID, kind: kindResponse, number: number, data: data}
	}
}

// abort returns the response for a handler that has not returned. It has panicked with the given
// value or, if that is nil, has ended its goroutine.
func (g *Group) abort(p *peer, number uint64, panicValue any) outgoing {
	text := "its handler has ended its goroutine"
	if panicValue != nil {
		text = fmt.Sprint("its handler has panicked: ", panicValue)
		g.port.Log().Error("a handler has panicked",
			"from", p.Name, "panic", fmt.Sprint(panicValue), "trace", string(debug.Stack()))
	}
	return failure(p, number, kindAborted, text)
}

// awaitHandler waits for a program that has only just joined to call Handle. It returns nil if it does not.
func (g *Group) awaitHandler(ctx context.Context) handler {
	g.mu.Lock()
	defer g.mu.Unlock()
	h := &g.handling
	if err := g.await(ctx, func() bool { return !h.joinedAt.IsZero() }); err != nil {
		return nil
	}
	ctx, cancel := context.WithDeadline(ctx, h.joinedAt.Add(handlerPatience))
	defer cancel()
	_ = g.await(ctx, func() bool { return h.handler != nil }) // after an error, the handler is still nil
	return h.handler
}

// respond sends a response, once the window has room for its data, and ends the request.
func (g *Group) respond(ctx context.Context, p *peer, response outgoing) {
	g.mu.Lock()
	s := &p.serving
	if response.kind == kindResponse {
		err := g.await(ctx, func() bool { return s.unreceived < responseWindow })
		if err == nil {
			s.unreceived += len(response.data)
		} else {
			response = failure(p, response.number, kindAborted, err.Error())
		}
	}
	s.jobs[response.number].cancel(nil)
	s.jobs[response.number].isAwaited = false
	delete(s.jobs, response.number)
	g.handling.running--
	first := false
	if g.peers[p.ID] == p {
		first = g.out.add(response)
	}
	g.mu.Unlock()
	if first {
		g.schedule(g.sending.task)
	}
}

// onResponseCredit opens the window for responses to a peer. The lock must be held.
func (g *Group) onResponseCredit(p *peer, credit int) {
	p.serving.unreceived -= credit
	g.wake()
}
