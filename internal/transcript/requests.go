package transcript

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// requests are those that the package comment lists.
var requests = map[string]Request{
	"cast":      cast,
	"broadcast": broadcast,
	"send":      send,
	"write":     write,
	"read":      read,
	"update":    update,
	"query":     query,
	"hold":      sendDown(layers.Hold{On: true}),
	"release":   sendDown(layers.Hold{On: false}),
	"force":     sendDown(view.Force{}),
	"forget":    forget,
}

func sendDown[E any](event E) Request {
	return func(a *App, _ []string) error {
		stack.Down(a.Port, event)
		return nil
	}
}

func cast(a *App, words []string) error {
	for _, word := range words {
		stack.Down(a.Port, layers.Cast{Msg: a.message(word)})
	}
	return nil
}

func broadcast(a *App, words []string) error {
	for _, word := range words {
		stack.Down(a.Port, totalorder.Broadcast{Msg: a.message(word)})
	}
	return nil
}

func send(a *App, args []string) error {
	if len(args) < 2 {
		return errors.New("it needs a receiver and a message")
	}
	to, ok := a.idOf(args[0])
	if !ok {
		return fmt.Errorf("%s is not in reach", args[0])
	}
	for _, word := range args[1:] {
		stack.Down(a.Port, layers.Send{To: to, Msg: a.message(word)})
	}
	return nil
}

func write(a *App, args []string) error {
	if len(args) != 2 {
		return errors.New("it needs a cell and a value")
	}
	return access(a, args[0], layers.Step{Write: true, Value: args[1]})
}

func read(a *App, args []string) error {
	if len(args) != 1 {
		return errors.New("it needs a cell")
	}
	return access(a, args[0], layers.Step{})
}

func access(a *App, cell string, step layers.Step) error {
	key, err := strconv.ParseUint(cell, 10, 64)
	if err != nil {
		return err
	}
	step.Key = key
	stack.Down(a.Port, layers.Access{Ticket: a.NextTicket(), Steps: []layers.Step{step}})
	return nil
}

func update(a *App, words []string) error {
	for _, word := range words {
		stack.Down(a.Port, layers.Update{Msg: a.message(word)})
	}
	return nil
}

func query(a *App, _ []string) error {
	stack.Down(a.Port, layers.Query{Ticket: a.NextTicket()})
	return nil
}

func forget(a *App, args []string) error {
	if len(args) != 1 {
		return errors.New("it needs the name to forget")
	}
	stack.Down(a.Port, view.Forget{Name: args[0]})
	return nil
}
