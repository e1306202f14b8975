package layers

import (
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// private is the header that [PrivateSends] puts on a layer's own messages.
const private = Passing + 1

// PrivateSends gives a layer point-to-point messages of its own. The layer sends one with the
// function that is returned, and the same layer in the other process gets it in receive. The
// messages of the layers above pass by in both directions, and neither side sees the other's.
//
// Call it once, in Attach. It subscribes to [Send] and [Receive], so the layer must not. It adds one
// byte to each message. As with any event, only the layer's handlers may send.
func PrivateSends(p *stack.Port, receive func(Receive)) (send func(to view.ID, msg stack.Message)) {
	stack.OnDown(p, func(s Send) {
		s.Msg.Push(Passing)
		stack.Down(p, s)
	})
	stack.OnUp(p, func(r Receive) {
		kind, ok := r.Msg.Pop()
		if !ok {
			return
		}
		switch kind {
		case Passing:
			stack.Up(p, r)
		case private:
			receive(r)
		}
	})
	return func(to view.ID, msg stack.Message) {
		msg.Push(private)
		stack.Down(p, Send{To: to, Msg: msg})
	}
}
