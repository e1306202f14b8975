package fragment

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// casts is the part that sends and delivers casts. A large cast stays in the backlog until this
// process has delivered it, because a view change may call for any of its fragments again.
type casts struct {
	*process
	onBacklog func()
	backlog   backlog
	progress  progress // of the oldest cast in the backlog
	assembler assembler
}

// A progress says how many bytes of this process's large cast the processes of the view have.
type progress struct {
	begun bool // a fragment has been cast
	// delivered is the end of the last fragment that this process has delivered in this view. All who
	// go on to the next view have that much.
	delivered int
	// held is how much each process had when this view began.
	held map[view.ID]int
}

// enter moves on to the next view, and returns the offset from which its processes lack the cast.
func (p *progress) enter(previous, next view.View) int {
	held := map[view.ID]int{}
	least := maxSize
	for _, m := range next.All() {
		if previous.Has(m.ID) {
			held[m.ID] = max(p.held[m.ID], p.delivered)
		}
		least = min(least, held[m.ID])
	}
	p.held = held
	p.delivered = 0
	return least
}

func (c *casts) attach(proc *process, onBacklog func()) {
	c.process = proc
	c.onBacklog = onBacklog
	c.port.Bound("bytes of casts waiting", layers.MaxBacklog, func() int { return c.backlog.cost })
	c.assembler.declareBounds(c.port, "casts")
	stack.OnDown(c.port, c.onCast)
	stack.OnUp(c.port, c.onDeliver)
}

func (c *casts) onCast(e layers.Cast) {
	if !c.isInView() {
		return
	}
	if c.backlog.canBypass(&e.Msg) {
		e.Msg.Push(kindWhole)
		stack.Down(c.port, e)
		return
	}
	err := c.backlog.push(waiting{msg: e.Msg, within: e.Within})
	if err != nil {
		c.port.Fail(fmt.Errorf("casting: %w", err))
		return
	}
	c.onBacklog()
}

// sendSome sends one fragment, or about as many bytes of the small casts that have waited.
func (c *casts) sendSome() {
	for sent := 0; sent < fragmentSize && c.backlog.canSend(); {
		oldest := c.backlog.oldest()
		sent += codec.Cost(&oldest.msg)
		switch {
		case c.isForAnotherView(oldest):
			c.backlog.pop()
		case isLarge(&oldest.msg):
			c.progress.begun = true
			f := c.backlog.nextFragment()
			stack.Down(c.port, layers.Cast{Msg: f.message(), Within: c.view.Number})
		default:
			w := c.backlog.pop()
			stack.Down(c.port, layers.Cast{Msg: whole(w.msg), Within: w.within})
		}
	}
}

func (c *casts) isForAnotherView(w *waiting) bool { return w.within != 0 && w.within != c.view.Number }

// finish takes the large cast out of the backlog.
func (c *casts) finish() {
	c.backlog.pop()
	c.progress = progress{}
	c.task.Schedule()
}

func (c *casts) onDeliver(d layers.Deliver) {
	kind, err := popKind(&d.Msg)
	if err == nil {
		switch kind {
		case kindWhole:
			stack.Up(c.port, d)
		case kindFragment:
			err = c.onFragment(d.From, d.Msg)
		case kindAbandon:
			c.assembler.drop(d.From)
		default:
			err = unknownKind(kind)
		}
	}
	if err != nil {
		c.port.Fail(fmt.Errorf("a cast of %v is malformed: %w", d.From, err))
	}
}

func (c *casts) onFragment(from view.ID, msg stack.Message) error {
	f, err := parseFragment(msg)
	if err != nil {
		return err
	}
	isOwn := from == c.self && c.progress.begun
	if isOwn {
		c.progress.delivered = f.end()
	}
	if c.assembler.has(from, f) {
		return nil // it is repeated for a joiner
	}
	complete, err := c.assembler.add(from, f)
	if err != nil || !f.isLast() {
		return err
	}
	stack.Up(c.port, layers.Deliver{From: from, Msg: complete})
	if isOwn {
		c.finish()
	}
	return nil
}

func (c *casts) onView(previous, next view.View) {
	c.assembler.dropDeparted(next)
	if next.Group != previous.Group {
		// A FORCE steps outside view synchrony, so all start again as if they had just joined.
		c.assembler.messages = nil
		previous = view.View{}
	}
	if !c.progress.begun {
		return
	}
	if c.isForAnotherView(c.backlog.oldest()) {
		stack.Down(c.port, layers.Cast{Msg: codec.Header(kindAbandon)})
		c.finish()
		return
	}
	c.backlog.offset = c.progress.enter(previous, next)
}

func (c *casts) onExcluded() {
	c.backlog = backlog{}
	c.progress = progress{}
	c.assembler.messages = nil
}
