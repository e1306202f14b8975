package vsync

import (
	"log/slog"
	"net/netip"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// The unit tests name each process by one letter, so that "abc" is three of them.

var (
	defaultTimeouts = timeouts.From(0)
	discardLog      = slog.New(slog.DiscardHandler)
)

func member(letter rune) view.Member {
	addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(letter)}), 7946)
	return view.Member{Name: string(letter), ID: view.ID(letter), Addr: addr}
}

func members(letters string) []view.Member {
	var all []view.Member
	for _, letter := range letters {
		all = append(all, member(letter))
	}
	return all
}

// configOf returns view 1 of group 1 at the latest feature level. It expects all its voters.
func configOf(memberLetters, joinerLetters, witnessLetters string) *configuration {
	config := &configuration{
		Expect:    len(memberLetters) + len(witnessLetters),
		Witnesses: members(witnessLetters),
		View: view.View{
			Group:    1,
			Number:   1,
			Members:  members(memberLetters),
			Joiners:  members(joinerLetters),
			Settings: level.Mark(nil, level.Latest),
		},
	}
	config.raiseFloor()
	return config
}

// processOf returns a process that has no port.
func processOf(letter rune, expect int) *process {
	return &process{self: member(letter), expect: expect, supported: level.Latest, timeouts: defaultTimeouts}
}

// A testNet connects the viewStates of one view, with no stack. Messages move only when a test says so.
type testNet struct {
	nodes    map[rune]*testNode
	inFlight []testMessage
}

type testMessage struct {
	from, to rune
	kind     uint64
	msg      stack.Message
}

// A testNode is one process of a testNet, and the output of its viewState.
type testNode struct {
	*viewState
	net       *testNet
	letter    rune
	holds     membership.Holds
	delivered []string
}

func newTestNet(config *configuration) *testNet {
	net := &testNet{nodes: map[rune]*testNode{}}
	for _, m := range config.View.All() {
		node := &testNode{net: net, letter: rune(m.ID)}
		node.viewState = newViewState(config, m.ID, &defaultTimeouts, &node.holds, node)
		net.nodes[node.letter] = node
	}
	return net
}

func (n *testNode) send(to *peer, kind uint64, msg stack.Message) {
	n.net.inFlight = append(n.net.inFlight, testMessage{from: n.letter, to: rune(to.ID), kind: kind, msg: msg})
}

func (n *testNode) deliver(_ *peer, msg stack.Message) {
	n.delivered = append(n.delivered, string(msg.Bytes()))
}

func (*testNode) sendDatagram(netip.AddrPort, uint64, stack.Message) {}
func (*testNode) scheduleAcks()                                      {}
func (*testNode) log() *slog.Logger                                  { return discardLog }

func (n *testNode) peer(letter rune) *peer { return n.peers.byID[view.ID(letter)] }

func (n *testNode) cast(text string) { n.casts.send(stack.NewMessage([]byte(text))) }

func (n *testNode) exchangeAcks() {
	n.casts.countAcks()
	n.casts.sendAcks()
}

// suspect has the node suspect some processes, as its own report then says.
func (n *testNode) suspect(letters string) {
	for _, letter := range letters {
		n.peer(letter).silent = true
	}
	n.peers.me.report.Suspects = n.peers.suspects()
}

// advance advances the node's round, with its planner as the chooser.
func (n *testNode) advance() *configuration {
	return n.coordinator.advance(func(flushed []*peer, _ bool) configuration {
		return n.planner.next(flushed, n.peers.level)
	})
}

// carry hands over the messages among some processes, and the answers to them. The rest stay in flight.
func (net *testNet) carry(among string) {
	letters := []rune(among)
	for {
		i := slices.IndexFunc(net.inFlight, func(m testMessage) bool {
			return slices.Contains(letters, m.from) && slices.Contains(letters, m.to)
		})
		if i < 0 {
			return
		}
		m := net.inFlight[i]
		net.inFlight = slices.Delete(net.inFlight, i, i+1)
		net.nodes[m.to].receive(m)
	}
}

// receive does for a viewState what layer.dispatch does.
func (n *testNode) receive(m testMessage) {
	from := n.peer(m.from)
	switch m.kind {
	case kindCast:
		n.casts.onCast(from, m.msg)
	case kindAck:
		n.casts.onAck(from, m.msg)
	case kindWatermarks:
		n.casts.onWatermarks(from, &m.msg)
	case kindRelay:
		n.casts.onRelay(m.msg)
	case kindPrepare:
		n.acceptor.onPrepare(from, mustDecode[prepare](m.msg))
	case kindFlush:
		n.acceptor.onFlush(from, mustDecode[flush](m.msg))
	case kindAccept:
		n.acceptor.onAccept(from, mustDecode[proposal](m.msg))
	case kindPromise:
		n.coordinator.onPromise(from, mustDecode[promise](m.msg))
	case kindFlushed:
		n.coordinator.onFlushed(from, mustDecode[ballot](m.msg))
	case kindAccepted:
		n.coordinator.onAccepted(from, mustDecode[ballot](m.msg))
	case kindReject:
		n.coordinator.onReject(from, mustDecode[ballot](m.msg))
	}
}

func mustDecode[M any](msg stack.Message) M {
	decoded, err := codec.Decode[M](msg)
	if err != nil {
		panic(err)
	}
	return decoded
}
