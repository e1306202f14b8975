package vsync

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// onSend passes on a point-to-point message of a layer above. Outside a view it is dropped.
func (l *layer) onSend(e layers.Send) {
	if l.current == nil {
		return
	}
	if e.To == l.proc.self.ID {
		stack.Up(l.proc.port, layers.Receive{From: e.To, Msg: e.Msg})
		return
	}
	e.Msg.Push(layers.Passing)
	stack.Down(l.proc.port, e)
}

// peerInView returns the process of the current view that has that ID, or nil.
func (l *layer) peerInView(id view.ID) *peer {
	if l.current == nil {
		return nil
	}
	return l.current.peers.byID[id]
}

// onReceive takes a message from a reliable link, and checks that it belongs to the current view.
func (l *layer) onReceive(e layers.Receive) {
	kind, ok := e.Msg.Pop()
	if !ok {
		return
	}
	from := l.peerInView(e.From)
	if kind == layers.Passing {
		if from != nil {
			stack.Up(l.proc.port, e)
		}
		return
	}

	var group, number uint64
	ok = codec.Pop(&e.Msg, &group, &number)
	if !ok || l.departed {
		return
	}
	if kind == kindInstall {
		// The sender need not be in this view: the first to bring a decision may be a joiner that the
		// decision admits.
		if l.current == nil || l.current.config.isView(view.GroupID(group), number) {
			handle(l, e.From, e.Msg, l.onInstall)
		}
		return
	}
	if from == nil {
		return
	}
	if number < l.current.config.View.Number {
		if kind == kindRepaid { // Over a long link, each may come too late for its view.
			l.current.casts.onRepaid(from, e.Msg)
		}
		return
	}
	if !l.current.config.isView(view.GroupID(group), number) {
		// A message never arrives ahead of its view. So a FORCE has raced a view change, and the
		// sender has followed the one that this process has not.
		from.diverged = true
		l.reviewTask.Schedule()
		return
	}
	l.dispatch(from, kind, e.Msg)
}

// dispatch gives a message of the current view to the part that handles its kind.
func (l *layer) dispatch(from *peer, kind uint64, msg stack.Message) {
	v := l.current
	switch kind {
	case kindCast:
		v.casts.onCast(from, msg)
	case kindAck:
		v.casts.onAck(from, msg)
	case kindWatermarks:
		v.casts.onWatermarks(from, &msg)
	case kindRepaid:
		v.casts.onRepaid(from, msg)
	case kindRelay:
		v.casts.onRelay(msg)

	case kindMemberReport:
		handle(l, from, msg, l.onMemberReport)
	case kindLags:
		handle(l, from, msg, v.lags.onLags)

	case kindPrepare:
		handle(l, from, msg, v.acceptor.onPrepare)
	case kindFlush:
		handle(l, from, msg, v.acceptor.onFlush)
	case kindAccept:
		handle(l, from, msg, v.acceptor.onAccept)

	case kindPromise:
		handle(l, from, msg, v.coordinator.onPromise)
	case kindFlushed:
		handle(l, from, msg, v.coordinator.onFlushed)
	case kindAccepted:
		handle(l, from, msg, v.coordinator.onAccepted)
	case kindReject:
		handle(l, from, msg, v.coordinator.onReject)
	}
}

// onDatagram takes a message from a process that may share no view with this one.
func (l *layer) onDatagram(d layers.Datagram) {
	kind, ok := d.Msg.Pop()
	if !ok || l.departed {
		return
	}
	switch kind {
	case layers.Passing:
		stack.Up(l.proc.port, d)
	case kindHello:
		handle(l, d.Peer, d.Msg, l.onHello)
	case kindJoinRequest:
		handle(l, d.Peer, d.Msg, l.onJoinRequest)
	case kindWitnessRequest:
		handle(l, d.Peer, d.Msg, l.onWitnessRequest)
	case kindWitnessReply:
		handle(l, d.Peer, d.Msg, l.onWitnessReply)
	case membership.KindDiskHello, membership.KindStranger:
		l.meetDiskServer(kind, d)
	case membership.KindMeshHello, membership.KindOtherFamily:
		l.discovery.contacts.MeetOtherFamily(l.proc.port, kind, d, l.hasBeenInGroup())
	}
}

// handle decodes a control message, gives it to its handler, and schedules a review.
func handle[From, M any](l *layer, from From, msg stack.Message, handler func(From, M)) {
	decoded, err := codec.Decode[M](msg)
	if err != nil {
		l.proc.log().Debug("dropped a message", "err", err)
		return
	}
	handler(from, decoded)
	l.reviewTask.Schedule()
}
