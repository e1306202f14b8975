package stack_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/pilha-go/pilha/stack"
)

// An event is any Go type.
type Greeting struct{ Text string }

type Source struct{}

func (Source) Attach(p *stack.Port) error {
	p.OnStart(func() error {
		stack.Up(p, Greeting{"olá"})
		return nil
	})
	return nil
}

// A whole layer: it subscribes to what it cares about.
type Shouter struct{}

func (Shouter) Attach(p *stack.Port) error {
	stack.OnUp(p, func(g Greeting) { stack.Up(p, Greeting{strings.ToUpper(g.Text)}) })
	return nil
}

type Printer struct{}

func (Printer) Attach(p *stack.Port) error {
	stack.OnUp(p, func(g Greeting) { fmt.Println(g.Text) })
	return nil
}

func Example() {
	s, err := stack.New(Source{}, Shouter{}, Printer{})
	if err != nil {
		log.Fatal(err)
	}
	if err := s.Start(); err != nil {
		log.Fatal(err)
	}
	if err := s.Shutdown(context.Background()); err != nil {
		log.Fatal(err)
	}
	// Output: OLÁ
}

// Each layer pushes its header on the way down, and its counterpart pops it on the way up.
func ExampleMessage() {
	sent := stack.NewMessage([]byte("payload"))
	sent.Push(7)   // an upper layer's header
	sent.Push(300) // a lower layer's header

	received := stack.NewMessage(sent.Bytes())
	lower, _ := received.Pop()
	upper, _ := received.Pop()
	fmt.Println(lower, upper, string(received.Bytes()))
	// Output: 300 7 payload
}
