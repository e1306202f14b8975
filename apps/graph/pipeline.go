package graph

import (
	"errors"
	"fmt"

	"github.com/pilha-go/pilha/internal/queue"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/transaction"
	"github.com/pilha-go/pilha/view"
)

// sendStep is how many bytes of commits go down before congestion is checked again.
const sendStep = 1 << 20

// A pipeline sends one replica's commits to be certified, and answers them. It belongs to the
// stack's goroutine.
type pipeline struct {
	port   *stack.Port
	sender *stack.Task // runs send
	times  *stack.Histogram

	unsent queue.Queue[*Call]
	sent   queue.Queue[*Call] // these wait for their verdicts, which come in the same order

	status       view.Status
	congested    bool
	leaving      bool // new commits are refused
	shutdownHeld bool // a Shutdown waits for the commits that were sent
}

func (p *pipeline) attach(port *stack.Port, status view.Status) {
	p.port = port
	p.status = status
	p.sender = port.NewTask(p.send)
	p.times = port.NewHistogram("commit_seconds", "From taking in a commit that writes to its verdict.")
	port.Bound("commits under way", maxTransactions, p.underWay)
	stack.OnUp(port, p.onVerdict)
	stack.OnUp(port, p.onCongestion)
	stack.OnDown(port, p.onShutdown)
}

func (p *pipeline) underWay() int { return p.unsent.Len() + p.sent.Len() }

func (p *pipeline) setStatus(s view.Status) {
	p.status = s
	p.sender.Schedule()
}

func (p *pipeline) onCongestion(c layers.Congestion) {
	p.congested = c.Full
	p.sender.Schedule()
	stack.Up(p.port, c)
}

func (p *pipeline) onShutdown(stack.Shutdown) {
	p.leaving = true
	p.shutdownHeld = true
	p.sender.Schedule()
}

// take is where a commit arrives on the stack's goroutine.
func (p *pipeline) take(c *Call) {
	// Begin enforces the same limit, but does not count stuck commits that their callers gave up.
	if p.underWay() >= maxTransactions {
		c.finish(notSent(fmt.Errorf("%d commits are under way on this replica", maxTransactions)))
		return
	}
	c.takenAt = p.port.Now()
	p.unsent.Push(c)
	p.sender.Schedule()
}

func (p *pipeline) send() {
	serving := p.status.State == view.Serving
	mustWait := serving && p.congested && !p.leaving
	sentBytes := 0
	for p.unsent.Len() > 0 && !mustWait {
		if sentBytes >= sendStep {
			p.sender.Schedule()
			return
		}
		c := p.unsent.Pop()
		switch {
		case p.leaving:
			c.giveUp(errLeaving)
		case !serving:
			c.giveUp(errors.New(p.status.Reason))
		default:
			sentBytes += p.certify(c)
		}
	}
	mayShutDown := !serving || p.sent.Len() == 0
	if p.shutdownHeld && mayShutDown {
		p.shutdownHeld = false
		stack.Down(p.port, stack.Shutdown{})
	}
}

// certify sends a commit down, unless it has ended. It returns roughly how many bytes it has sent.
func (p *pipeline) certify(c *Call) int {
	// This also stops a transaction that began before an exclusion. It must not be certified
	// against a history that may differ from the one that it read.
	if err := c.tx.revalidate(); err != nil {
		c.finish(err)
		return 0
	}
	wanted := c.race.Send()
	if !wanted {
		return 0
	}
	p.sent.Push(c)
	stack.Down(p.port, transaction.Certify{Sets: c.tx.sets, Update: c.update})
	return len(c.update) + transaction.KeySize*len(c.tx.sets.Changes())
}

func (p *pipeline) onVerdict(v transaction.Verdict) {
	c := p.sent.Pop()
	p.times.Observe(p.port.Now().Sub(c.takenAt))
	if v.Err != nil {
		c.finish(conflict(v.Err))
	} else {
		c.finish(nil)
	}
	if p.shutdownHeld {
		p.sender.Schedule()
	}
}

// giveUpSent ends the commits whose verdicts will never come.
func (p *pipeline) giveUpSent(cause error) {
	for p.sent.Len() > 0 {
		p.sent.Pop().giveUp(cause)
	}
}
