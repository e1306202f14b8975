package group

import (
	"context"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A Group is one process's membership. Its methods are safe for concurrent use.
type Group struct {
	endpoint

	// The lock guards these.
	peers    map[view.ID]*peer // one for each member, this one included; nil while it is no member
	replying replying
	handling handling

	shown view.View // that of the last NewView; it belongs to the stack's goroutine
}

// A peer is what this member keeps about one member of its view. It lasts for as long as both are members.
type peer struct {
	view.Member
	flow    directFlow
	asking  asking  // the requests from this member to the peer
	serving serving // those from the peer to this member

	wants pause // of this member
	told  pause // what this member has last asked of it
}

// Join starts a process on the given layers, and returns once it is a member. If
// ctx ends first, the error says what it was waiting for; later, ctx is of no concern.
// A new member receives nothing from before its first view.
func Join(ctx context.Context, layers []stack.Layer) (*Group, error) {
	g := &Group{}
	if err := g.start(ctx, layers, groupLayer{g}); err != nil {
		return nil, err
	}
	g.change(func() {
		g.in.skipToLatestView()
		g.handling.expectHandler()
	})
	return g, nil
}

// Broadcast sends a copy of data to all members, and returns once it has been
// delivered here: from then on, all who stay in the group receive it.
func (g *Group) Broadcast(ctx context.Context, data []byte) error {
	t, err := g.Submit(ctx, data)
	if err != nil {
		return err
	}
	return t.Wait(ctx)
}

// Submit is [Group.Broadcast] without the wait, which is how one goroutine keeps the
// group busy. It blocks only while the group cannot keep up, or the process is rejoining.
func (g *Group) Submit(ctx context.Context, data []byte) (Ticket, error) {
	g.mu.Lock()
	if !g.mayBroadcast(ctx) || !g.admitsAtOnce(ctx, len(data)) {
		err := g.admitOrReply(ctx, len(data), func() bool { return g.mayBroadcast(ctx) })
		if err != nil {
			g.mu.Unlock()
			return Ticket{}, err
		}
	}
	first := g.out.addToPack(data)
	t := Ticket{group: g, incarnation: g.out.incarnation, number: g.out.incarnation.sent}
	g.mu.Unlock()
	if first {
		g.schedule(g.sending.task)
	}
	return t, nil
}

// mayBroadcast reports whether a broadcast need not wait for room. The lock must be held.
func (g *Group) mayBroadcast(ctx context.Context) bool {
	return g.hasRoomForBroadcast() && !g.mustPauseBroadcast(ctx)
}

// A Ticket stands for a broadcast under way. It need not be waited for.
type Ticket struct {
	group       *Group
	incarnation *incarnation
	number      uint64
}

// Wait returns once the broadcast has been delivered here, and with it all earlier
// ones since the last [Excluded] event. Any error wraps [ErrUnknown].
func (t Ticket) Wait(ctx context.Context) error {
	g := t.group
	if g == nil {
		return nil // Submit has returned the error
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	err := g.awaitDelivery(ctx, func() bool { return t.incarnation.delivered >= t.number || t.incarnation.ended != nil })
	switch {
	case err != nil:
		return unknown(err)
	case t.incarnation.delivered < t.number:
		return t.incarnation.ended
	}
	return nil
}

// Receive returns the next event. The goroutine that calls it may also send, to reply to what it
// receives; see the package comment.
//
// Once the process has stopped and all its events have been received, the error
// wraps [stack.ErrStopped].
func (g *Group) Receive(ctx context.Context) (e Event, err error) {
	g.mu.Lock()
	g.replying.receiver.noteCaller()
	if g.in.items.Len() == 0 {
		err = g.await(ctx, func() bool { return g.in.items.Len() > 0 })
		if err != nil {
			g.mu.Unlock()
			return e, err
		}
	}
	pack := g.in.items.At(0)
	if pack.kind != kindPack {
		return g.takeOther(), nil
	}
	// The result is filled in place, because an Event is slow to copy.
	e.Kind = Message
	e.From = *pack.from
	var drained bool
	e.Data, drained = g.in.takeBroadcast(pack)
	g.mu.Unlock()
	if drained {
		g.schedule(g.pacing.task)
	}
	return e, nil
}

// takeOther takes the oldest item, which is not a pack, and releases the lock.
func (g *Group) takeOther() Event {
	i, drained := g.in.take()
	mustSend := false
	if i.kind == kindDirect {
		mustSend = g.creditFor(&i)
	}
	g.mu.Unlock()
	if drained {
		g.schedule(g.pacing.task)
	}
	if mustSend {
		g.schedule(g.sending.task)
	}
	switch i.kind {
	case kindView:
		return Event{Kind: NewView, View: *i.view}
	case kindExcluded:
		return Event{Kind: Excluded}
	}
	return Event{Kind: Direct, From: *i.from, Data: i.data}
}

// Leave sends what has been submitted, and leaves the group; without a majority it
// cannot send, and the error wraps [ErrUnknown]. If ctx ends first, it
// does as [Group.Close]. On [Durable], the member keeps its vote until [Group.Forget].
func (g *Group) Leave(ctx context.Context) error { return g.leave(ctx) }
