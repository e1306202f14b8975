package group

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/pilha-go/pilha/view"
)

// resumeBits is how many bits of a fencing token count the leaderships that began in one view.
const resumeBits = 16

// A leadership is an unbroken time for which this process leads. The endpoint's lock guards it.
type leadership struct {
	isActive bool
	token    uint64 // of the present leadership, or else of the last
	// cancels has the contexts that Lead has returned and that have not ended.
	cancels map[context.Context]context.CancelCauseFunc
	// last is the context that Lead has returned last, and lastParent is the one that it was given.
	last, lastParent context.Context
}

// begin starts a leadership. No two members lead in the same view, so the view's number sets the
// token apart from all others. A member that loses its majority and regains it may lead twice in one.
func (l *leadership) begin(viewNumber uint64) {
	first := viewNumber << resumeBits
	last := first + 1<<resumeBits - 1
	l.token = min(max(first, l.token+1), last)
	l.isActive = true
	l.cancels = map[context.Context]context.CancelCauseFunc{}
}

func (l *leadership) end(cause error) {
	for _, cancel := range l.cancels {
		cancel(cause)
	}
	*l = leadership{token: l.token}
}

type tokenKey struct{}

// Lead waits until this member leads the group. It returns a context, derived from ctx, that ends
// once the member no longer does: when it loses its majority, another member leads, or it leaves or
// stops. [context.Cause] then says which. Call Lead again to wait for the next time.
//
// This is no lease. A leader that is cut off notices after a second or two, by default, and one that
// is paused only when it resumes. By then another may lead. So pass the [FencingToken] along with
// whatever the leader writes elsewhere. Any error wraps [ErrUnavailable].
func (e *endpoint) Lead(ctx context.Context) (context.Context, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	err := e.await(ctx, func() bool { return e.lead.isActive && ctx.Err() == nil })
	if err != nil {
		return nil, fmt.Errorf("%w: not leading: %w", ErrUnavailable, err)
	}
	// A loop that calls Lead again at once must not pile up contexts.
	if reflect.ValueOf(ctx).Comparable() && ctx == e.lead.lastParent {
		return e.lead.last, nil
	}
	leading, cancel := context.WithCancelCause(context.WithValue(ctx, tokenKey{}, e.lead.token))
	e.lead.cancels[leading] = cancel
	e.lead.last = leading
	e.lead.lastParent = ctx
	context.AfterFunc(leading, func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		delete(e.lead.cancels, leading)
	})
	return leading, nil
}

// FencingToken returns the number of the leadership for which Lead has returned ctx, or a context that
// ctx derives from. Otherwise it returns zero. Each leadership of a group has a higher number than all
// before it. A store that refuses any number below the highest that it has seen is thus safe from a
// leader that has been replaced and does not know it yet.
//
// The numbers start again when a group is founded anew, as a group in memory is once all its members
// have stopped. They may also fall back after a Force, which cannot know what the lost members did.
func FencingToken(ctx context.Context) uint64 {
	token, _ := ctx.Value(tokenKey{}).(uint64)
	return token
}

// reviewLead begins or ends a leadership, after a change to the view or the status. The lock must be held.
func (e *endpoint) reviewLead() {
	obstacle := e.whyNotLeading()
	if obstacle == nil && !e.lead.isActive {
		e.lead.begin(e.view.Number)
	}
	if obstacle != nil && e.lead.isActive {
		e.lead.end(fmt.Errorf("no longer leading: %w", obstacle))
	}
}

// whyNotLeading returns nil if this process leads. The lock must be held.
func (e *endpoint) whyNotLeading() error {
	switch {
	case e.stopped != nil:
		return e.stopped
	case e.leaving:
		return errLeaving
	case e.view.Number == 0:
		return errExcluded
	case e.status.State != view.Serving:
		return errors.New(e.status.Reason)
	case !e.view.Serves():
		return errors.New("the view has too few members")
	case e.view.Leader().ID != e.self.ID:
		return fmt.Errorf("%s leads", e.view.Leader().Name)
	}
	return nil
}
