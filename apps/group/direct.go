package group

import (
	"context"
	"fmt"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/view"
)

const (
	// directWindow is how many bytes may be on their way to one member's program.
	directWindow = 2 << 20
	// creditAfter is how many that program takes before the sender is told.
	creditAfter = directWindow / 4
)

// A directFlow is the flow control of direct messages between this member and a peer, in bytes.
type directFlow struct {
	// These are about the messages to the peer.
	unreceived int                   // sent, and not yet credited
	backlog    queue.Queue[outgoing] // replies that wait for the window to open

	// These are about the messages from the peer.
	waiting    int // in the inbox
	uncredited int // received by the program, and not yet credited
}

// isOpen reports whether a message can go to the peer now. While it can, there is no backlog.
func (f *directFlow) isOpen() bool { return f.unreceived < directWindow }

// holdsPeerBack reports whether the peer can send nothing more until this program receives.
func (f *directFlow) holdsPeerBack() bool { return f.waiting+f.uncredited >= directWindow }

// Send sends a copy of data to one member, which may be this one. Its messages arrive
// once and in order for as long as both stay in the group, but in no set order with
// broadcasts. It blocks only while that member is behind with receiving.
func (g *Group) Send(ctx context.Context, to view.ID, data []byte) error {
	g.mu.Lock()
	err := g.admitOrReply(ctx, len(data), func() bool {
		p := g.peers[to]
		return p == nil || g.maySend(ctx, p)
	})
	p := g.peers[to]
	if err == nil && p == nil {
		err = notAMember(to)
	}
	if err != nil {
		g.mu.Unlock()
		return err
	}
	m := outgoing{to: to, kind: kindDirect, data: data}
	first := false
	if p.flow.isOpen() {
		p.flow.unreceived += m.cost()
		first = g.out.add(m)
	} else {
		m.data = g.out.copyOf(data)
		p.flow.backlog.Push(m)
		g.out.backlogCost += m.cost()
	}
	g.mu.Unlock()
	if first {
		g.schedule(g.sending.task)
	}
	return nil
}

// maySend reports whether a direct message need not wait. The lock must be held.
func (g *Group) maySend(ctx context.Context, to *peer) bool {
	if to.wants != noPause {
		return g.isAwaited(ctx) && g.hasRoomInReserve()
	}
	return to.flow.isOpen()
}

func notAMember(id view.ID) error { return fmt.Errorf("%w: %v is not a member", ErrUnavailable, id) }

// creditFor counts a direct message as received, and gives its sender credit once that is worth a
// message. It reports whether the stack must be told. The lock must be held.
func (g *Group) creditFor(i *item) (mustSend bool) {
	p := i.peer
	if p != g.peers[p.ID] {
		return false // this member or the sender has been excluded since
	}
	p.flow.waiting -= i.cost()
	p.flow.uncredited += i.cost()
	if p.flow.uncredited < creditAfter {
		return false
	}
	return g.giveCredit(p)
}

// creditAll runs at each tick, so that the senders can tell a slow program from one that has hung.
func (g *Group) creditAll() {
	for _, m := range g.shown.Members {
		if p := g.peers[m.ID]; p.flow.uncredited > 0 {
			g.giveCredit(p)
			g.sending.task.Schedule()
		}
	}
}

func (g *Group) giveCredit(p *peer) (mustSend bool) {
	credit := outgoing{to: p.ID, kind: kindCredit, number: uint64(p.flow.uncredited)}
	p.flow.uncredited = 0
	return g.out.add(credit)
}

// onCredit opens the window to a peer, and sends from its backlog. The lock must be held.
func (g *Group) onCredit(p *peer, credit int) {
	p.flow.unreceived -= credit
	g.sendBacklog(p, directWindow)
	g.sending.task.Schedule()
	g.wake()
}

// sendBacklog moves a peer's backlog to the outbox, as far as a window of that size allows.
func (g *Group) sendBacklog(p *peer, window int) {
	for p.flow.unreceived < window && p.flow.backlog.Len() > 0 {
		m := p.flow.backlog.Pop()
		g.out.backlogCost -= m.cost()
		p.flow.unreceived += m.cost()
		g.out.addDirect(m)
	}
}

// flushBacklogs sends the replies of a member that is leaving. It cannot wait for credit, since a peer
// that leaves too may never receive again. The lock must be held.
func (g *Group) flushBacklogs() {
	for _, m := range g.shown.Members {
		p := g.peers[m.ID]
		g.sendBacklog(p, directWindow+leastReserve)
		if p.flow.backlog.Len() > 0 { // the layers below have no room for a reserve of large messages
			g.out.givenUp = unknown(fmt.Errorf("%s is too far behind to be sent the last replies", p.Name))
			g.dropBacklog(p)
		}
	}
}

// dropBacklog forgets the replies to a peer that has gone. The lock must be held.
func (g *Group) dropBacklog(p *peer) {
	for p.flow.backlog.Len() > 0 {
		m := p.flow.backlog.Pop()
		g.out.backlogCost -= m.cost()
	}
}
