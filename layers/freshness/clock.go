package freshness

import (
	"time"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

const pingEvery = time.Second

// masterClock relates the master's times to this replica's.
type masterClock struct {
	pingedAt time.Duration
	// What the master stamps with m, it did no earlier than m + offset here.
	offset time.Duration
	read   bool
}

func (l *layer) readClock() {
	if !l.mastery.Own && (l.pingedAt == 0 || l.now()-l.pingedAt >= pingEvery) {
		l.pingedAt = l.now()
		stack.Down(l.port, layers.Send{To: l.mastery.Master.ID, Msg: codec.Header(kindPing, uint64(l.pingedAt))})
	}
}

func (l *layer) onReceive(r layers.Receive) {
	var mine, theirs uint64
	switch kind, ok := r.Msg.Pop(); {
	case ok && kind == layers.Passing:
		stack.Up(l.port, r)
	case kind == kindPing && codec.Pop(&r.Msg, &mine):
		stack.Down(l.port, layers.Send{To: r.From, Msg: codec.Header(kindPong, mine, uint64(l.now()))})
	case kind == kindPong && r.From == l.mastery.Master.ID && codec.Pop(&r.Msg, &mine, &theirs):
		first := !l.read
		l.offset, l.read = time.Duration(mine)-time.Duration(theirs), true
		for i := 0; first && i < l.held.order.Len(); i++ { // these have come too early to be dated
			u := *l.held.order.At(i)
			u.born = max(u.born, l.localTime(u.master, u.stamp))
		}
	}
}

// longAgo is before any bound on age, and cannot overflow in a difference.
const longAgo = -time.Duration(1 << 62)

// localTime returns the earliest time here at which a master can have made a stamp.
func (l *layer) localTime(master view.ID, stamp time.Duration) time.Duration {
	if !l.read || master != l.mastery.Master.ID {
		return longAgo
	}
	return min(stamp+l.offset, l.now())
}
