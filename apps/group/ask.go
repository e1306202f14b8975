package group

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/outcome"
	"github.com/pilha-go/pilha/view"
)

const (
	// A member has at most maxRequests under way to each other member, and starts another only while
	// they have less than requestWindow bytes. That bounds the other member's handlers.
	maxRequests   = 256
	requestWindow = 8 << 20
	// A handler's own requests may go beyond those bounds by this factor. If they had to wait for room,
	// two members whose handlers ask each other could deadlock.
	nestedFactor = 4
)

// asking is the requests that this member has under way to one peer. A request counts until its
// response has come, even if its caller has given up. The endpoint's lock guards it.
type asking struct {
	last       uint64 // the number of the latest request
	requests   map[uint64]*request
	cost       int
	uncredited int // bytes of responses
}

// A request is one call of Ask.
type request struct {
	number uint64
	cost   int
	madeBy *handlerJob // nil unless a handler asks

	isOver bool
	over   chan struct{} // closed when it is
	data   []byte
	err    error
}

// end gives the caller a result, unless it has one.
func (r *request) end(data []byte, err error) {
	if r.isOver {
		return
	}
	r.isOver = true
	r.data = data
	r.err = err
	close(r.over)
}

func (a *asking) hasRoom() bool { return len(a.requests) < maxRequests && a.cost < requestWindow }

// hasRoomForNested is for a handler's request. As in hasRoom, one message may pass the window.
func (a *asking) hasRoomForNested(size, maxMessage int) bool {
	return len(a.requests) < nestedFactor*maxRequests && a.cost+size <= nestedFactor*requestWindow+maxMessage
}

func (a *asking) add(size int) *request {
	if a.requests == nil {
		a.requests = map[uint64]*request{}
	}
	a.last++
	r := &request{number: a.last, cost: size, over: make(chan struct{})}
	a.requests[r.number] = r
	a.cost += r.cost
	return r
}

// failAll tells all callers that no response is to be expected.
func (a *asking) failAll(cause error) {
	for _, r := range a.requests {
		r.end(nil, unanswered(cause))
	}
}

func unanswered(cause error) error {
	return fmt.Errorf("%w: the request was sent, and may or may not be handled: %w", ErrUnknown, cause)
}

// Ask sends a copy of request to one member, which may be this one, and returns what that member's
// handler returns; see [Group.Handle]. The reply may be kept, but not changed. A request is handled at most
// once, and in no set order with other requests or with messages.
//
// If the handler returns an error, the error of Ask has its text and the member's name. Any other
// error wraps one of these:
//
//   - [ErrUnavailable]: the handler was not called, and never will be.
//   - [ErrUnknown]: the handler may have been called. It has panicked, or ctx has ended, or the member has
//     left the view, or this member has lost its majority or stopped. Ask returns as soon as that happens.
//   - [ErrLimit]: the request is too large, or the handler has returned a reply that is.
func (g *Group) Ask(ctx context.Context, to view.ID, request []byte) ([]byte, error) {
	return g.ask(ctx, to, request, g.isReceiver)
}

// A Reply is one member's answer to [Group.AskAll]: what [Group.Ask] would return for it.
type Reply struct {
	From view.Member
	Data []byte
	Err  error
}

// AskAll is [Group.Ask] for all members of the present view at once, this one included. It returns a
// reply for each, in the order of the view's Members. A member that fails, leaves or has not answered
// when ctx ends has an error in its reply. AskAll itself fails only if it has asked nobody.
func (g *Group) AskAll(ctx context.Context, request []byte) ([]Reply, error) {
	g.mu.Lock()
	err := g.admitRequest(ctx, len(request), func() bool { return true })
	members := g.view.Members
	isReceiver := g.replying.receiver.isCaller()
	g.mu.Unlock()
	if err != nil {
		return nil, err
	}
	replies := make([]Reply, len(members))
	var all sync.WaitGroup
	for i, m := range members {
		all.Go(func() {
			data, err := g.ask(ctx, m.ID, request, func() bool { return isReceiver })
			replies[i] = Reply{From: m, Data: data, Err: err}
		})
	}
	all.Wait()
	return replies, nil
}

// isReceiver reports whether the caller is the goroutine that receives. The lock must be held.
func (g *Group) isReceiver() bool { return g.replying.receiver.isCaller() }

func (g *Group) ask(ctx context.Context, to view.ID, data []byte, isReceiver func() bool) ([]byte, error) {
	g.mu.Lock()
	p, err := g.awaitRoomToAsk(ctx, to, len(data), isReceiver)
	if err != nil {
		g.mu.Unlock()
		return nil, err
	}
	r := p.asking.add(len(data))
	first := g.out.add(outgoing{to: to, kind: kindRequest, number: r.number, data: data})
	r.madeBy = g.jobOf(ctx)
	if r.madeBy != nil && r.madeBy.isAwaited {
		g.tellAwaited(p, r)
	}
	holdsBack := g.replying.isHoldingBack.raised()
	g.mu.Unlock()
	if first {
		g.schedule(g.sending.task)
	}

	for {
		var cause error
		select {
		case <-r.over:
			return r.data, r.err
		case <-ctx.Done():
			cause = outcome.Cause(ctx)
		case <-holdsBack:
			holdsBack = nil
			cause = g.awaitResponseIfReceiver(ctx, p, r, isReceiver)
		}
		if cause != nil {
			g.giveUp(p, r, cause)
		}
	}
}

// awaitResponseIfReceiver is called once this member holds others back. The peer's handler may be among
// them, so a request by the receiving goroutine counts as a reply.
func (g *Group) awaitResponseIfReceiver(ctx context.Context, p *peer, r *request, isReceiver func() bool) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !isReceiver() {
		return nil
	}
	g.tellAwaited(p, r)
	g.scheduleUnderLock(g.sending.task)
	return g.awaitAsReply(ctx, func() bool { return r.isOver })
}

// admitRequest is admit for a request. The lock must be held.
func (g *Group) admitRequest(ctx context.Context, size int, hasRoom func() bool) error {
	if err := g.admit(ctx, size, hasRoom); err != nil {
		return err
	}
	if !g.hasLevel(level.Requests) {
		return fmt.Errorf("%w: %w", ErrUnavailable, levelTooLow("a request", level.Requests))
	}
	return nil
}

func levelTooLow(what string, needed int) error {
	return fmt.Errorf("%s needs feature level %d, which the group reaches once all its members are upgraded",
		what, needed)
}

// awaitRoomToAsk returns the peer, once a request may be sent to it. The lock must be held.
func (g *Group) awaitRoomToAsk(ctx context.Context, to view.ID, size int, isReceiver func() bool) (*peer, error) {
	isNested := ctx.Value(jobKey{}) != nil
	needNotWait := func() bool {
		p := g.peers[to]
		return p == nil || isNested || p.asking.hasRoom()
	}
	// The requests that fill the window may be waiting for the receive loop, so that must not wait for them.
	isReply := func() bool { return g.holdsOthersBack() && isReceiver() }
	err := g.admitRequest(ctx, size, func() bool { return needNotWait() || isReply() })
	p := g.peers[to]
	switch {
	case err != nil && !needNotWait():
		return nil, fmt.Errorf("%w; %s has yet to answer %d requests", err, p.Name, len(p.asking.requests))
	case err != nil:
		return nil, err
	case p == nil:
		return nil, notAMember(to)
	case !p.asking.hasRoom() && !p.asking.hasRoomForNested(size, g.maxMessage):
		return nil, fmt.Errorf("%w: not sent: %s has yet to answer %d requests",
			ErrUnavailable, p.Name, len(p.asking.requests))
	}
	return p, nil
}

// giveUp is abandon, for the caller of Ask.
func (g *Group) giveUp(p *peer, r *request, cause error) {
	g.change(func() { g.abandon(p, r, cause) })
	g.schedule(g.sending.task)
}

// abandon ends a request, unless it is over, and has the context of its handler cancelled. The lock must
// be held, and the stack must then be told to send.
func (g *Group) abandon(p *peer, r *request, cause error) {
	if !r.isOver {
		r.end(nil, unanswered(cause))
		g.out.add(outgoing{to: p.ID, kind: kindCancel, number: r.number})
	}
}

// onResponse ends a request. It runs on the stack's goroutine, with the lock held.
func (g *Group) onResponse(p *peer, kind, number uint64, data []byte) {
	a := &p.asking
	r := a.requests[number]
	if r == nil {
		return
	}
	if !a.hasRoom() || g.replying.waiting > 0 {
		g.wake()
	}
	delete(a.requests, number)
	a.cost -= r.cost
	if kind != kindResponse {
		r.end(nil, responseError(kind, p.Name, string(data)))
		return
	}
	r.end(data, nil)
	a.uncredited += len(data)
	if a.uncredited >= responseWindow/4 {
		g.sendSoon(outgoing{to: p.ID, kind: kindResponseCredit, number: uint64(a.uncredited)})
		a.uncredited = 0
	}
}

// responseError returns the error for which a response has no data.
func responseError(kind uint64, from, text string) error {
	err := errors.New(from + ": " + text)
	switch kind {
	case kindRefused:
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	case kindAborted:
		return fmt.Errorf("%w: %w", ErrUnknown, err)
	case kindTooLarge:
		return fmt.Errorf("%w: %w", ErrLimit, err)
	}
	return err
}
