package fragment

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// broadcasts is the part that sends and delivers messages in total order.
type broadcasts struct {
	*process
	onBacklog func()
	backlog   backlog
	assembler assembler // is replicated state
	saver     saver
	restorer  restorer
}

func (b *broadcasts) attach(proc *process, onBacklog func()) {
	b.process = proc
	b.onBacklog = onBacklog
	b.port.Bound("bytes of broadcasts waiting", layers.MaxBacklog, func() int { return b.backlog.cost })
	b.assembler.declareBounds(b.port, "broadcasts")
	b.saver.attach(b.port, &b.assembler)
	b.restorer.attach(b.port, &b.assembler)
	stack.OnDown(b.port, b.onBroadcast)
	stack.OnUp(b.port, b.onDeliver)
	// Subscribing tells the order layer that the assembler outlasts an exclusion.
	stack.OnUp(b.port, func(e totalorder.Resumed) { stack.Up(b.port, e) })
}

func (b *broadcasts) onBroadcast(e totalorder.Broadcast) {
	if !b.isInView() {
		return
	}
	if b.backlog.canBypass(&e.Msg) {
		e.Msg.Push(kindWhole)
		stack.Down(b.port, e)
		return
	}
	err := b.backlog.push(waiting{msg: e.Msg})
	if err != nil {
		b.port.Fail(fmt.Errorf("broadcasting: %w", err))
		return
	}
	b.onBacklog()
}

// sendSome sends one fragment, or about as many bytes of the small broadcasts that have waited.
func (b *broadcasts) sendSome() {
	for sent := 0; sent < fragmentSize && b.backlog.canSend(); {
		msg := b.backlog.take()
		sent += codec.Cost(&msg)
		stack.Down(b.port, totalorder.Broadcast{Msg: msg})
	}
}

func (b *broadcasts) onDeliver(d totalorder.Deliver) {
	kind, err := popKind(&d.Msg)
	if err == nil {
		switch kind {
		case kindWhole:
			stack.Up(b.port, d)
		case kindFragment:
			err = b.onFragment(d)
		default:
			err = unknownKind(kind)
		}
	}
	if err != nil {
		b.port.Fail(fmt.Errorf("a broadcast of %v is malformed: %w: %w", d.From, err, codec.UnknownKind(kind)))
	}
}

func (b *broadcasts) onFragment(d totalorder.Deliver) error {
	f, err := parseFragment(d.Msg)
	if err != nil {
		return err
	}
	d.Msg, err = b.assembler.add(d.From, f)
	if err != nil || !f.isLast() {
		return err
	}
	stack.Up(b.port, d)
	return nil
}

// onView drops what can never be completed. Only a member is sure to have delivered all that the
// senders which have left had broadcast.
func (b *broadcasts) onView(e view.Installed) {
	if e.View.IsMember(e.Self.ID) {
		b.assembler.dropDeparted(e.View)
	}
}

func (b *broadcasts) onExcluded() {
	b.backlog = backlog{}
	b.restorer.abandon()
}
