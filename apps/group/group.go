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
	// Excluded says that the group has gone on without this member. The member misses all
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
	From view.Member // set for a Message or a Direct
	Data []byte      // set for the same; it may be kept, but not changed
	View view.View   // set for a NewView
}

// A Group is one process's membership. Its methods are safe for concurrent use.
type Group struct {
	endpoint
	flows   map[view.ID]*directFlow // one for each member; the lock guards it
	members []view.Member           // those of the last NewView; it belongs to the stack's goroutine
}

// A directFlow is the flow control of direct messages between this member and another, in bytes.
type directFlow struct {
	unreceived int // sent from here, and not yet credited by the other member
	uncredited int // received by this program, and not yet credited to the other member
}

// Join starts a process on the given layers, and returns once it is a member. If
// ctx ends first, the error says what it was waiting for; later, ctx is of no concern.
// A new member receives nothing from before its first view.
func Join(ctx context.Context, layers []stack.Layer) (*Group, error) {
	g := &Group{}
	if err := g.start(ctx, layers, groupLayer{g}); err != nil {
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
	first := g.out.addToPack(data)
	t := Ticket{group: g, incarnation: g.out.incarnation, number: g.out.incarnation.sent}
	g.mu.Unlock()
	if first {
		g.schedule(g.sending.task)
	}
	return t, nil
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
	err := g.await(ctx, func() bool { return t.incarnation.delivered >= t.number || t.incarnation.ended != nil })
	switch {
	case err != nil:
		return unknown(err)
	case t.incarnation.delivered < t.number:
		return t.incarnation.ended
	}
	return nil
}

// Send sends a copy of data to one member, which may be this one. Its messages arrive
// once and in order for as long as both stay in the group, but in no set order with
// broadcasts. It blocks only while that member is behind with receiving.
func (g *Group) Send(ctx context.Context, to view.ID, data []byte) error {
	hasRoom := func() bool {
		flow := g.flows[to]
		return flow == nil || flow.unreceived < directWindow
	}
	g.mu.Lock()
	err := g.admit(ctx, len(data), hasRoom)
	flow := g.flows[to]
	if err == nil && flow == nil {
		err = fmt.Errorf("%w: %v is not a member", ErrUnavailable, to)
	}
	if err != nil {
		g.mu.Unlock()
		return err
	}
	flow.unreceived += len(data) + overhead
	first := g.out.add(outgoing{to: to, kind: kindDirect, data: data})
	g.mu.Unlock()
	if first {
		g.schedule(g.sending.task)
	}
	return nil
}

// Receive returns the next event. The goroutine that calls it must not also wait in
// Broadcast, Submit or Send: under load, those wait for this member to receive.
//
// Once the process has stopped and all its events have been received, the error
// wraps [stack.ErrStopped].
func (g *Group) Receive(ctx context.Context) (e Event, err error) {
	g.mu.Lock()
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
	credit := 0
	if i.kind == kindDirect {
		credit = g.creditFor(&i)
	}
	g.mu.Unlock()
	if drained {
		g.schedule(g.pacing.task)
	}
	if credit > 0 {
		g.sendCredit(i.from.ID, credit)
	}
	switch i.kind {
	case kindView:
		return Event{Kind: NewView, View: *i.view}
	case kindExcluded:
		return Event{Kind: Excluded}
	}
	return Event{Kind: Direct, From: *i.from, Data: i.data}
}

// creditFor counts a direct message as received. It returns the credit to give its sender, or zero
// if that is not worth a message yet.
func (g *Group) creditFor(i *item) int {
	flow := i.flow
	if flow != g.flows[i.from.ID] {
		return 0 // this member or the sender has been excluded since
	}
	flow.uncredited += i.cost()
	if flow.uncredited < creditAfter {
		return 0
	}
	credit := flow.uncredited
	flow.uncredited = 0
	return credit
}

func (g *Group) sendCredit(to view.ID, credit int) {
	// Post fails only if the stack has stopped, and then nobody waits for the credit.
	_ = g.port.Post(context.Background(), func() {
		stack.Down(g.port, layers.Send{To: to, Msg: codec.Header(kindCredit, uint64(credit))})
	})
}

// Leave sends what has been submitted, and leaves the group; without a majority it
// cannot send, and the error wraps [ErrUnknown]. If ctx ends first, it
// does as [Group.Close]. On [Durable], the member keeps its vote until [Group.Forget].
func (g *Group) Leave(ctx context.Context) error { return g.leave(ctx) }

// A groupLayer is a Group as the top layer of its stack. It keeps Spec and Attach out of the
// Group's methods.
type groupLayer struct{ *Group }

func (groupLayer) Spec() stack.Spec {
	return stack.Spec{Name: "group", Needs: []stack.Guarantee{layers.Views}}
}

func (g groupLayer) Attach(p *stack.Port) error {
	g.attach(p, g.forgetMembers)
	stack.OnUp(p, g.onInstalled)
	stack.OnUp(p, func(d layers.Deliver) { g.onBroadcast(d.From, d.Msg) })
	stack.OnUp(p, func(d totalorder.Deliver) { g.onBroadcast(d.From, d.Msg) })
	stack.OnUp(p, g.onReceive)
	return nil
}

// forgetMembers runs, with the lock held, when the process is excluded.
func (g groupLayer) forgetMembers() {
	if g.members != nil && !g.leaving {
		g.arrive(item{kind: kindExcluded})
	}
	g.members = nil
	g.flows = nil
}

func (g groupLayer) onInstalled(e view.Installed) {
	members := e.View.Members
	if e.View.IsMember(e.Self.ID) && !slices.Equal(members, g.members) {
		g.members = members
		g.arrive(item{kind: kindView, view: &e.View})
	}
	g.change(func() {
		g.install(e)
		flows := map[view.ID]*directFlow{}
		for _, m := range g.members {
			flows[m.ID] = cmp.Or(g.flows[m.ID], &directFlow{})
		}
		g.flows = flows
	})
}

// member returns the member with an id, or nil. It is nil for the sender of a message from before
// this process was a member.
func (g groupLayer) member(id view.ID) *view.Member {
	i := slices.IndexFunc(g.members, func(m view.Member) bool { return m.ID == id })
	if i < 0 {
		return nil
	}
	return &g.members[i]
}

func (g groupLayer) onBroadcast(from view.ID, msg stack.Message) {
	kind, _ := msg.Pop()
	if kind != kindPack {
		g.port.Fail(codec.UnknownKind(kind))
		return
	}
	sender := g.member(from)
	if sender == nil {
		return
	}
	pack := item{kind: kindPack, from: sender, data: msg.Bytes()}
	count := countPack(pack.data)
	if count == 0 {
		return
	}
	if from == g.self.ID {
		pack.own = count
	}
	g.arrive(pack)
}

func (g groupLayer) onReceive(r layers.Receive) {
	sender := g.member(r.From)
	if sender == nil {
		return
	}
	kind, _ := r.Msg.Pop()
	switch kind {
	case kindDirect:
		g.arrive(item{kind: kindDirect, from: sender, data: r.Msg.Bytes(), flow: g.flows[r.From]})
	case kindCredit:
		credit, _ := r.Msg.Pop()
		g.change(func() { g.flows[r.From].unreceived -= int(credit) })
	}
}
