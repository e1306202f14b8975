package group

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

const (
	// directWindow is how many bytes may be on their way to one member's program.
	directWindow = 2 << 20
	// creditAfter is how many that program takes before the sender is told.
	creditAfter = directWindow / 4
)

// A Kind says what an [Event] is.
type Kind int

// The kinds of event.
const (
	// Message is a broadcast, this member's own included.
	Message Kind = iota + 1
	// Direct is a message for this member alone.
	Direct
	// NewView is a change of the members. It is the first event, and the first after
	// an Excluded.
	NewView
	// Excluded says that the group has gone on without this member, which misses all
	// that happens until it is back.
	Excluded
)

func (k Kind) String() string {
	if k < Message || k > Excluded {
		return "none"
	}
	return [...]string{Message: "message", Direct: "direct", NewView: "view", Excluded: "excluded"}[k]
}

// An Event is what a member receives.
type Event struct {
	Kind Kind
	From view.Member // of a Message or a Direct
	Data []byte      // of those; it may be kept, but not changed
	View view.View   // of a NewView
}

// A Group is one process's membership. Its methods are safe for concurrent use.
type Group struct {
	endpoint
	direct map[view.ID]*account // under the lock; for each member
	known  []view.Member        // those of the view; it belongs to the stack's goroutine
}

// An account is the flow of direct messages between this member and another, in bytes.
type account struct{ unreceived, uncredited int }

// Join starts a process on the given layers, and returns once it is a member. If
// ctx ends first, the error says what it was waiting for; later, ctx is of no concern.
// A new member receives nothing from before its first view.
func Join(ctx context.Context, layers []stack.Layer) (*Group, error) {
	g := &Group{}
	if err := g.start(ctx, layers, member{g}); err != nil {
		return nil, err
	}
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
	if err := g.admit(ctx, len(data), nil); err != nil {
		g.mu.Unlock()
		return Ticket{}, err
	}
	first := g.pack(data)
	t := Ticket{g, g.life, g.life.sent}
	g.mu.Unlock()
	g.tell(first, g.sender)
	return t, nil
}

// A Ticket stands for a broadcast under way. It need not be waited for.
type Ticket struct {
	group  *Group
	life   *life
	number uint64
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
	err := g.await(ctx, func() bool { return t.life.delivered >= t.number || t.life.ended != nil })
	switch {
	case err != nil:
		return unknown(err)
	case t.life.delivered < t.number:
		return t.life.ended
	}
	return nil
}

// Send sends a copy of data to one member, which may be this one. Its messages arrive
// once and in order for as long as both stay in the group, but in no set order with
// broadcasts. It blocks only while that member is behind with receiving.
func (g *Group) Send(ctx context.Context, to view.ID, data []byte) error {
	g.mu.Lock()
	err := g.admit(ctx, len(data), func() bool { return g.direct[to] == nil || g.direct[to].unreceived < directWindow })
	if err == nil && g.direct[to] == nil {
		err = fmt.Errorf("%w: %v is not a member", ErrUnavailable, to)
	}
	if err != nil {
		g.mu.Unlock()
		return err
	}
	g.direct[to].unreceived += len(data) + overhead
	first := g.stage(outgoing{to: to, kind: kindDirect, data: data})
	g.mu.Unlock()
	g.tell(first, g.sender)
	return nil
}

// Receive returns the next event. The goroutine that calls it must not also wait in
// Broadcast, Submit or Send: under load, those wait for this member to receive.
//
// Once the process has stopped and all its events have been received, the error
// wraps [stack.ErrStopped].
func (g *Group) Receive(ctx context.Context) (e Event, err error) {
	g.mu.Lock()
	if g.items.Len() == 0 {
		if err = g.await(ctx, func() bool { return g.items.Len() > 0 }); err != nil {
			g.mu.Unlock()
			return e, err
		}
	}
	pack := g.items.At(0)
	if pack.kind != kindPack {
		return g.takeOther(), nil
	}
	var relieved bool
	e.Kind, e.From = Message, *pack.from // in place: an Event is slow to copy
	e.Data, relieved = g.takeBroadcast(pack)
	g.mu.Unlock()
	g.tell(relieved, g.pacer)
	return e, nil
}

// takeOther takes an item that is no pack, and releases the lock.
func (g *Group) takeOther() Event {
	i, relieved := g.take()
	credit := 0
	if i.kind == kindDirect {
		credit = g.earn(&i)
	}
	g.mu.Unlock()
	if g.tell(relieved, g.pacer); credit > 0 {
		to := i.from.ID
		_ = g.port.Post(context.Background(), func() { // if the stack has stopped, nobody waits for it
			stack.Down(g.port, layers.Send{To: to, Msg: codec.Header(kindCredit, uint64(credit))})
		})
	}
	switch i.kind {
	case kindView:
		return Event{Kind: NewView, View: *i.view}
	case kindExcluded:
		return Event{Kind: Excluded}
	}
	return Event{Kind: Direct, From: *i.from, Data: i.data}
}

// earn returns the credit that is due to a sender, if it is worth sending.
func (g *Group) earn(i *item) (credit int) {
	if a := i.account; a == g.direct[i.from.ID] { // else one of the two has been excluded since
		if a.uncredited += i.cost(); a.uncredited >= creditAfter {
			credit, a.uncredited = a.uncredited, 0
		}
	}
	return credit
}

// Leave sends what has been submitted, and leaves the group; without a majority it
// cannot send, and the error wraps [ErrUnknown]. If ctx ends first, it
// does as [Group.Close]. On [Durable], the member keeps its vote until [Group.Forget].
func (g *Group) Leave(ctx context.Context) error { return g.leave(ctx) }

// member is a Group as a layer.
type member struct{ *Group }

func (member) Spec() stack.Spec {
	return stack.Spec{Name: "group", Needs: []stack.Guarantee{layers.Views}}
}

func (g member) Attach(p *stack.Port) error {
	g.attach(p, func() {
		if g.known != nil && !g.leaving {
			g.arrive(item{kind: kindExcluded})
		}
		g.known, g.direct = nil, nil
	})
	stack.OnUp(p, g.onInstalled)
	stack.OnUp(p, func(d layers.Deliver) { g.onMessage(d.From, d.Msg, true) })
	stack.OnUp(p, func(d totalorder.Deliver) { g.onMessage(d.From, d.Msg, true) })
	stack.OnUp(p, func(r layers.Receive) { g.onMessage(r.From, r.Msg, false) })
	return nil
}

func (g member) onInstalled(e view.Installed) {
	members := e.View.Members
	if e.View.IsMember(e.Self.ID) && !slices.Equal(members, g.known) {
		g.known = members
		g.arrive(item{kind: kindView, view: &e.View})
	}
	g.change(func() {
		g.install(e)
		accounts := map[view.ID]*account{}
		for _, m := range g.known {
			accounts[m.ID] = cmp.Or(g.direct[m.ID], &account{})
		}
		g.direct = accounts
	})
}

func (g member) onMessage(from view.ID, msg stack.Message, toAll bool) {
	i := slices.IndexFunc(g.known, func(m view.Member) bool { return m.ID == from })
	switch kind, _ := msg.Pop(); {
	case toAll && kind != kindPack:
		g.port.Fail(codec.UnknownKind(kind))
	case i < 0: // from before this process was a member
	case toAll:
		pack := item{kind: kind, from: &g.known[i], data: msg.Bytes()}
		count := countPack(pack.data)
		if from == g.self.ID {
			pack.own = count
		}
		if count > 0 {
			g.arrive(pack)
		}
	case kind == kindDirect:
		g.arrive(item{kind: kind, from: &g.known[i], data: msg.Bytes(), account: g.direct[from]})
	case kind == kindCredit:
		credit, _ := msg.Pop()
		g.change(func() { g.direct[from].unreceived -= int(credit) })
	}
}
