package vsync

import (
	"log/slog"
	"net/netip"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A viewState is all that a process keeps for one view. The next view starts with a new one.
type viewState struct {
	config *configuration
	out    output

	peers       *participants
	casts       *multicast
	acceptor    *acceptor
	coordinator *coordinator
	planner     *planner
	lags        *lagTable

	// needsServers is what planner.needsServers said at the last review. Hellos carry it.
	needsServers bool
}

// newViewState returns the state of process self as it enters a view. Holds belongs to the caller,
// because a hold lasts across views.
func newViewState(
	config *configuration, self view.ID, t *timeouts.Timeouts, holds *membership.Holds, out output,
) *viewState {
	peers := newParticipants(config, self, t)
	casts := newMulticast(peers, holds, out)
	acceptor := newAcceptor(peers, casts, out)
	return &viewState{
		config:      config,
		out:         out,
		peers:       peers,
		casts:       casts,
		acceptor:    acceptor,
		coordinator: &coordinator{peers: peers, casts: casts, acceptor: acceptor, out: out},
		planner:     newPlanner(peers, out.log()),
		lags:        newLagTable(peers, out),
	}
}

// isMember reports whether this process is a member, and not a joiner. It may be called on nil, which
// stands for being outside any view.
func (v *viewState) isMember() bool { return v != nil && v.peers.me.member }

// tick advances the view's timeouts. OwnVote is the incarnation under which this process is a
// witness, or zero.
func (v *viewState) tick(now int, ownVote view.ID) {
	if now%v.peers.timeouts.Ticks(membership.LagEvery) == 0 {
		v.lags.share(v.casts.unackedBytes())
	}
	v.peers.watchWitnesses(now, ownVote)
	v.peers.age++
	v.coordinator.tick()
	v.acceptor.tick()
	v.planner.tick(now)
}

// An output is all that the parts of a viewState can do to the world. Unit tests replace it.
type output interface {
	// send sends a message on the reliable link to a process of the view, which may be this one.
	send(to *peer, kind uint64, msg stack.Message)
	// sendDatagram sends a message that may be lost.
	sendDatagram(to netip.AddrPort, kind uint64, msg stack.Message)
	// deliver gives a cast to the layers above.
	deliver(from *peer, msg stack.Message)
	// scheduleAcks asks for acknowledgements to be counted and sent, once the stack has handled the
	// events that are waiting.
	scheduleAcks()
	log() *slog.Logger
}

// sendToOthers sends a message to every process of the view except this one.
func sendToOthers(out output, peers *participants, kind uint64, msg stack.Message) {
	for _, p := range peers.inView {
		if p != peers.me {
			out.send(p, kind, msg)
		}
	}
}

// A portOutput is the output of one view in a running stack.
type portOutput struct {
	*process
	ackTask *stack.Task
	group   view.GroupID
	number  uint64
}

// A loopback is a message to this process itself. It goes by way of the bottom of the stack, so
// that no handler runs inside another.
type loopback layers.Receive

func (o *portOutput) send(to *peer, kind uint64, msg stack.Message) {
	codec.Push(&msg, kind, uint64(o.group), o.number)
	if to.ID == o.self.ID {
		stack.EchoDown(o.port, loopback{From: to.ID, Msg: msg})
		return
	}
	stack.Down(o.port, layers.Send{To: to.ID, Msg: msg})
}

func (o *portOutput) deliver(from *peer, msg stack.Message) {
	stack.Up(o.port, layers.Deliver{From: from.ID, Msg: msg})
}

func (o *portOutput) scheduleAcks() { o.ackTask.Schedule() }
