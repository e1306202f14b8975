package simulated

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/layers/fragment"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/view"
)

// A largeStack names what stands below the fragment layer.
type largeStack string

const (
	largeFIFO    largeStack = "fifo"
	largeCausal  largeStack = "causal"
	largeTotal   largeStack = "total"
	largeDurable largeStack = "durable"
)

var largeStacks = []largeStack{largeFIFO, largeCausal, largeTotal, largeDurable}

func (s largeStack) isOrdered() bool { return s == largeTotal || s == largeDurable }

// noise has the bytes of every payload. Each message takes them from an offset of its own.
var noise = sync.OnceValue(func() []byte {
	data := make([]byte, fragment.MaxMessage+1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // documented never to fail
	return data
})

// A parcel is a message that a largeApp has sent. Its serial, which is its header, is its index in
// largeLoad.parcels.
type parcel struct {
	route   parcelRoute
	index   int // among the parcels of its route
	payload []byte
}

// A parcelRoute is a sender, and the receiver of its Sends or else zero.
type parcelRoute struct{ from, to view.ID }

// A largeLoad is the workload of large messages. The taps of casts stand above the fragment layer. The
// order tap stands below it, because it allows no gaps between positions.
type largeLoad struct {
	below   largeStack
	group   *sim.Group
	apps    map[*sim.Member]*largeApp
	parcels []parcel
	sent    map[parcelRoute]int

	snapshotDelay time.Duration // for how long an application holds a snapshot back
}

func (w *largeLoad) String() string { return "large messages, " + string(w.below) }

func (w *largeLoad) start(g *sim.Group) {
	w.group = g
	w.snapshotDelay = 50 * time.Millisecond
	w.apps = map[*sim.Member]*largeApp{}
	w.sent = map[parcelRoute]int{}
}

func (w *largeLoad) declare(m *sim.Member) []stack.Layer {
	app := &largeApp{load: w, member: m, next: map[parcelRoute]int{}}
	w.apps[m] = app
	views := vsync.New(vsync.Config{Name: m.Command.Name, Expect: m.Command.Expect})
	switch w.below {
	case largeFIFO:
		return []stack.Layer{reliable.New(), views, fragment.New(), m.CastTap(), app}
	case largeCausal:
		return []stack.Layer{reliable.New(), views, causal.New(), fragment.New(), m.CausalTap(), app}
	case largeTotal:
		return []stack.Layer{
			reliable.New(), views, sequencer.New(), statetransfer.New(), m.OrderTap(), fragment.New(), app,
		}
	default:
		log := raft.New(raft.Config{Name: m.Command.Name, Expect: m.Command.Expect})
		return []stack.Layer{reliable.New(), m.Disk(), log, statetransfer.New(), m.OrderTap(), fragment.New(), app}
	}
}

// maxUndelivered is how many messages to the group a storm lets one process have under way.
const maxUndelivered = 3

func (w *largeLoad) act(m *sim.Member) {
	app := w.apps[m]
	if m.View.Number == 0 {
		return
	}
	r := w.group.Rand()
	size := r.IntN(100)
	mayBeLarge := w.group.Now() >= app.restsUntil
	if mayBeLarge && r.IntN(2) == 0 {
		size = layers.MaxPayload - 2 + r.IntN(4) + r.IntN(2)*r.IntN(5<<20)
		app.restsUntil = w.group.Now() + w.group.Between(0, 4*time.Second)
	}
	if r.IntN(3) == 0 {
		all := m.View.All()
		app.send(all[r.IntN(len(all))].ID, size)
	} else if !app.congested || app.undelivered() < maxUndelivered {
		app.multicast(size)
	}
}

func (*largeLoad) stop() {}

// finish checks that the running processes get all that they have sent each other, and that
// replicas agree.
func (w *largeLoad) finish() error {
	for _, m := range w.group.Running() {
		w.apps[m].multicast(1) // it follows whatever of that sender a joiner has missed
	}
	w.group.RunUntil(2*time.Minute, func() bool { return w.lag() == nil })
	return w.lag()
}

func (w *largeLoad) lag() error {
	running := w.group.Running()
	for _, m := range running {
		app := w.apps[m]
		for _, sender := range running {
			for _, route := range []parcelRoute{{from: sender.ID}, {from: sender.ID, to: m.ID}} {
				if app.next[route] != w.sent[route] {
					return fmt.Errorf("%s has %d of the %d messages of %s to %v",
						m.Name(), app.next[route], w.sent[route], sender.Name(), route.to)
				}
			}
		}
		if w.below.isOrdered() && !slices.Equal(app.delivered, w.apps[running[0]].delivered) {
			return fmt.Errorf("%s and %s have different states", m.Name(), running[0].Name())
		}
	}
	return nil
}

// A largeApp checks the bytes and the order of all that it gets, and fails its stack if they are
// wrong. Under total order it is a replica, whose state is the list of its deliveries.
type largeApp struct {
	load   *largeLoad
	member *sim.Member
	port   *stack.Port

	delivered []uint64            // the serials of the messages to the group
	received  []uint64            // those of the Sends
	next      map[parcelRoute]int // the index that is due on each route
	congested bool
	restores  int
	resumes   int

	restoring  []byte
	snapshots  queue.Queue[totalorder.Snapshot] // held back, while deliveries go on
	release    *stack.Timer
	restsUntil time.Duration // in a storm, it sends no large message before then
}

func (*largeApp) Spec() stack.Spec {
	return stack.Spec{Name: "large", Needs: []stack.Guarantee{fragment.Large}}
}

func (a *largeApp) Attach(p *stack.Port) error {
	a.port = p
	a.release = p.NewTimer(a.releaseSnapshots)
	stack.OnUp(p, func(d layers.Deliver) { a.deliver(d.From, d.Msg) })
	stack.OnUp(p, func(d totalorder.Deliver) { a.deliver(d.From, d.Msg) })
	stack.OnUp(p, func(r layers.Receive) {
		serial := a.check(parcelRoute{from: r.From, to: a.member.ID}, r.Msg)
		a.received = append(a.received, serial)
	})
	stack.OnUp(p, func(c layers.Congestion) { a.congested = c.Full })
	stack.OnUp(p, func(view.Excluded) {
		if !a.load.below.isOrdered() {
			clear(a.next)
		}
	})
	stack.OnUp(p, a.onRestore)
	stack.OnUp(p, func(totalorder.Resumed) { a.resumes++ })
	stack.OnDown(p, a.onSnapshot)
	return nil
}

func (a *largeApp) newParcel(to view.ID, size int) stack.Message {
	w := a.load
	serial := len(w.parcels)
	route := parcelRoute{from: a.member.ID, to: to}
	payload := noise()[serial:][:size]
	w.parcels = append(w.parcels, parcel{route: route, index: w.sent[route], payload: payload})
	w.sent[route]++
	msg := stack.NewMessage(payload)
	msg.Push(uint64(serial))
	a.member.Wake()
	return msg
}

func (a *largeApp) multicast(size int) {
	msg := a.newParcel(0, size)
	if a.load.below.isOrdered() {
		stack.Down(a.port, totalorder.Broadcast{Msg: msg})
	} else {
		stack.Down(a.port, layers.Cast{Msg: msg})
	}
}

func (a *largeApp) send(to view.ID, size int) {
	stack.Down(a.port, layers.Send{To: to, Msg: a.newParcel(to, size)})
}

func (a *largeApp) undelivered() int {
	own := parcelRoute{from: a.member.ID}
	return a.load.sent[own] - a.next[own]
}

func (a *largeApp) deliver(from view.ID, msg stack.Message) {
	serial := a.check(parcelRoute{from: from}, msg)
	a.delivered = append(a.delivered, serial)
}

func (a *largeApp) check(route parcelRoute, msg stack.Message) (serial uint64) {
	serial, _ = msg.Pop()
	sent := a.load.parcels[serial]
	if sent.route != route || !bytes.Equal(sent.payload, msg.Bytes()) {
		a.port.Fail(fmt.Errorf("message %d is not as it was sent", serial))
	}
	isCast := route.to == 0 && !a.load.below.isOrdered() // the tap checks their order
	if !isCast && sent.index != a.next[route] {
		a.port.Fail(fmt.Errorf("message %d of a sender came in place of %d", sent.index, a.next[route]))
	}
	a.next[route] = sent.index + 1
	return serial
}

func (a *largeApp) onSnapshot(s totalorder.Snapshot) {
	var state []byte
	for _, serial := range a.delivered {
		state = binary.LittleEndian.AppendUint64(state, serial)
	}
	s.State = io.NopCloser(bytes.NewReader(state))
	if a.snapshots.Len() == 0 {
		a.release.After(a.load.snapshotDelay)
	}
	a.snapshots.Push(s)
}

func (a *largeApp) releaseSnapshots() {
	for a.snapshots.Len() > 0 {
		stack.Down(a.port, a.snapshots.Pop())
	}
}

func (a *largeApp) onRestore(r totalorder.Restore) {
	if r.First {
		a.restoring = nil
	}
	a.restoring = append(a.restoring, r.Data...)
	if !r.Last {
		return
	}
	a.restores++
	a.delivered = nil
	for route := range a.next {
		if route.to == 0 {
			delete(a.next, route)
		}
	}
	for field := range slices.Chunk(a.restoring, 8) {
		serial := binary.LittleEndian.Uint64(field)
		a.delivered = append(a.delivered, serial)
		a.next[a.load.parcels[serial].route]++
	}
}
