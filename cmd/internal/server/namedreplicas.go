package server

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/view"
)

// With --replicas, commands can name a replica: @name, KILL name and START name.

// find returns the index of a named replica.
func (h *host) find(name console.Word) (int, error) {
	if !h.hasNamedReplicas() {
		return 0, errors.New("syntax: only a server started with --replicas can name its replicas")
	}
	i := slices.IndexFunc(h.names, func(n string) bool { return strings.EqualFold(n, string(name)) })
	if i < 0 {
		return 0, fmt.Errorf("syntax: there is no replica %s; choose from %s",
			name.Quoted(), strings.Join(h.names, " "))
	}
	return i, nil
}

// findArgument returns the index of the replica that is a command's one argument.
func (h *host) findArgument(verb string, args []console.Word) (int, error) {
	if len(args) != 1 {
		return 0, fmt.Errorf("syntax: %s takes the name of one replica", verb)
	}
	return h.find(args[0])
}

// firstRunning returns the index of the first replica that runs. If none does it returns 0, since a session
// still needs a replica: to take START, and to say that START is needed.
func (h *host) firstRunning() int {
	for i := range h.names {
		if h.replica(i).running() {
			return i
		}
	}
	return 0
}

// kill is KILL. It returns once the other replicas have noticed, so that a script reads the same each time.
func (h *host) kill(ctx context.Context, args []console.Word) error {
	i, err := h.findArgument("KILL", args)
	if err != nil {
		return err
	}
	r := h.replica(i)
	if !r.running() {
		return fmt.Errorf("range: %s has been killed already", h.names[i])
	}
	_ = r.stack.Close() // its watcher reports a failure
	h.awaitAll(ctx, func(s control.Status) bool { return !hasMember(s.View, h.names[i]) || s.State == view.Minority })
	return nil
}

// startAgain is START. Like kill, it returns once the other replicas have noticed.
func (h *host) startAgain(ctx context.Context, args []console.Word) error {
	i, err := h.findArgument("START", args)
	if err != nil {
		return err
	}
	err = h.restart(i)
	if errors.Is(err, errRunning) {
		return fmt.Errorf("range: %w", err)
	}
	if err != nil {
		return fmt.Errorf("unavailable: %w", err)
	}
	h.awaitAll(ctx, func(s control.Status) bool { return serving(s) && hasMember(s.View, h.names[i]) })
	if err := h.replica(i).stack.Err(); err != nil {
		return fmt.Errorf("unavailable: %w", err)
	}
	return nil
}

func hasMember(v view.View, name string) bool {
	return slices.ContainsFunc(v.Members, func(m view.Member) bool { return m.Name == name })
}
