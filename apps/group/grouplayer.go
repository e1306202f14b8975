package group

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A groupLayer is a Group as the top layer of its stack. It keeps Spec and Attach out of the
// Group's methods.
type groupLayer struct{ *Group }

func (groupLayer) Spec() stack.Spec {
	return stack.Spec{Name: "group", Needs: []stack.Guarantee{layers.Views}}
}

func (g groupLayer) Attach(p *stack.Port) error {
	g.attach(p, g)
	g.attachReplying(p)
	g.attachHandling(p)
	stack.OnUp(p, g.onInstalled)
	stack.OnUp(p, func(d layers.Deliver) { g.onBroadcast(d.From, d.Msg) })
	stack.OnUp(p, func(d totalorder.Deliver) { g.onBroadcast(d.From, d.Msg) })
	stack.OnUp(p, g.onReceive)
	return nil
}

func (g groupLayer) statusChanged() {
	if g.status.State != view.Minority {
		return
	}
	cause := errors.New(g.status.Reason)
	for _, m := range g.shown.Members {
		p := g.peers[m.ID]
		p.serving.cancelAll(cause)
		for _, number := range slices.Sorted(maps.Keys(p.asking.requests)) {
			g.abandon(p, p.asking.requests[number], cause)
		}
	}
}

func (g groupLayer) incarnationEnded(cause error) {
	wasMember := g.peers != nil
	if wasMember && !g.leaving && g.stopped == nil {
		g.arrive(item{kind: kindExcluded})
	}
	for _, p := range g.peers {
		g.dropPeer(p, cause)
	}
	if g.stopped != nil {
		close(g.handling.idle)
	}
	g.peers = nil
	g.shown = view.View{}
	g.replying.stop()
}

func (g groupLayer) beforeSending() {
	if g.leaving {
		g.flushBacklogs()
	}
	g.reviewReplying()
}

func (g groupLayer) beforePacing() (reserve int, hasMessages bool) {
	r := &g.replying
	r.receiver.refill(g.port.Now())
	r.isHoldingBack.set(g.holdsOthersBack())
	if r.wanted == pauseAll {
		reserve = g.reserve()
	}
	return reserve, r.wanted != noPause
}

func (g groupLayer) onInstalled(e view.Installed) {
	isMember := e.View.IsMember(e.Self.ID)
	isNews := !slices.Equal(e.View.Members, g.shown.Members) || e.View.Leader() != g.shown.Leader()
	g.change(func() {
		g.install(e)
		if !isMember || !isNews {
			return
		}
		g.shown = e.View
		g.followView(e.View)
		// The view is in the inbox by the time that Join returns for its sake.
		g.arrive(item{kind: kindView, view: &e.View})
		g.publish()
	})
	g.sending.task.Schedule()
}

// followView makes the peers those of a view. The lock must be held.
func (g groupLayer) followView(v view.View) {
	for id, p := range g.peers {
		if !v.IsMember(id) {
			g.dropPeer(p, fmt.Errorf("%s has left the view", p.Name))
			delete(g.peers, id)
		}
	}
	if g.peers == nil {
		g.peers = map[view.ID]*peer{}
	}
	for _, m := range v.Members {
		if g.peers[m.ID] == nil {
			g.peers[m.ID] = &peer{Member: m}
		}
	}
}

// dropPeer ends all that is under way with a peer. The lock must be held.
func (g groupLayer) dropPeer(p *peer, cause error) {
	g.dropBacklog(p)
	g.onPause(p, noPause)
	p.asking.failAll(cause)
	p.serving.cancelAll(cause)
}

// onBroadcast reads the peers without the lock, as onReceive does. Only this goroutine changes that map.
func (g groupLayer) onBroadcast(from view.ID, msg stack.Message) {
	kind, _ := msg.Pop()
	if kind != kindPack {
		g.port.Fail(codec.UnknownKind(kind))
		return
	}
	sender := g.peers[from]
	if sender == nil {
		return // the message is from before this process was a member
	}
	pack := item{kind: kindPack, from: &sender.Member, data: msg.Bytes()}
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
	sender := g.peers[r.From]
	if sender == nil {
		return
	}
	kind, _ := r.Msg.Pop()
	if kind == kindDirect {
		g.arrive(item{kind: kindDirect, from: &sender.Member, data: r.Msg.Bytes(), peer: sender})
		return
	}
	number, ok := r.Msg.Pop()
	if !ok {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	switch kind {
	case kindCredit:
		g.onCredit(sender, int(number))
	case kindPause:
		g.onPause(sender, pause(number))
	case kindRequest:
		g.onRequest(sender, number, r.Msg.Bytes())
	case kindAwaited:
		g.onAwaited(sender, number)
	case kindCancel:
		sender.serving.cancel(number)
	case kindResponseCredit:
		g.onResponseCredit(sender, int(number))
	case kindResponse, kindHandlerError, kindRefused, kindAborted, kindTooLarge:
		g.onResponse(sender, kind, number, r.Msg.Bytes())
	}
}

// sendSoon has the stack's goroutine send a direct message at the end of its turn. The lock must be held.
func (g *Group) sendSoon(m outgoing) {
	g.out.add(m)
	g.sending.task.Schedule()
}
