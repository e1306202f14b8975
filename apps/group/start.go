package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/internal/timeouts"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/fragment"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// votersPatience is how long a start waits, by default, for the other voters to enter the view.
const votersPatience = 3 * time.Second

// start puts top on the layers, and waits until the process serves.
func (e *endpoint) start(ctx context.Context, layers []stack.Layer, top stack.Layer) (err error) {
	e.stack, err = stack.New(e.assemble(layers, top)...)
	if err != nil {
		return err
	}
	if err := checkBypass(layers); err != nil {
		return err
	}
	if err := e.stack.Start(); err != nil {
		return err
	}
	e.mu.Lock()
	err = e.await(ctx, func() bool { return e.status.State == view.Serving })
	reason := cmp.Or(e.status.Reason, "it has only just started")
	if err == nil {
		e.awaitVoters(ctx)
		err = e.stopped
	}
	e.mu.Unlock()
	if err == nil {
		return nil
	}
	if failure := e.stack.Close(); failure != nil {
		return explainRefusal(failure)
	}
	return fmt.Errorf("not joined (%w): %s", err, reason)
}

// explainRefusal names the setting behind a layer that the user has not added by hand.
func explainRefusal(err error) error {
	var refused *view.RefusedError
	if errors.As(err, &refused) && strings.Contains(refused.Reason, `"fragment"`) {
		return fmt.Errorf("%w; set Config.MaxMessage above 1 MiB on all members, or on none", err)
	}
	return err
}

// assemble returns the whole stack, and takes from its layers what the endpoint must know of them.
func (e *endpoint) assemble(layers []stack.Layer, top stack.Layer) []stack.Layer {
	e.panel = control.New()
	e.timeouts = timeouts.From(timeouts.Default)
	e.maxMessage = MaxMessage
	if slices.ContainsFunc(layers, carriesLargeMessages) {
		e.maxMessage = fragment.MaxMessage
	}
	for _, l := range layers {
		if b, ok := l.(*bottomLayer); ok {
			e.maxMessage = min(cmp.Or(b.maxMessage, e.maxMessage), e.maxMessage)
			e.label = b.label
		}
	}
	return append(slices.Clip(layers), e.panel, top)
}

func carriesLargeMessages(l stack.Layer) bool {
	d, ok := l.(stack.Declarer)
	return ok && slices.Contains(d.Spec().Provides, fragment.Large)
}

// awaitVoters waits until the voters that this process reaches are members too. On disk they enter the
// view one at a time, and the first broadcasts would miss those that are a moment late. It does not
// wait long for one that has a large state to load, and leaves the caller most of its time. The lock
// must be held.
func (e *endpoint) awaitVoters(ctx context.Context) {
	patience := e.timeouts.Grow(votersPatience)
	if deadline, ok := ctx.Deadline(); ok {
		patience = min(patience, time.Until(deadline)/4)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_ = e.await(ctx, e.hasAllVoters) // the process has joined in any case
}

// hasAllVoters reports whether each voter is a member or is out of reach. The lock must be held.
func (e *endpoint) hasAllVoters() bool {
	accountedFor := len(e.view.Members)
	for _, u := range e.status.Unreached {
		if !slices.ContainsFunc(e.view.Members, func(m view.Member) bool { return m.Name == u.Name }) {
			accountedFor++
		}
	}
	return accountedFor >= e.status.Voters
}

// checkBypass refuses a layer that works on casts and stands above an order layer. The program's
// messages are broadcasts there, and would bypass it.
func checkBypass(all []stack.Layer) error {
	orderLayer := ""
	for _, l := range all {
		d, ok := l.(stack.Declarer)
		if !ok {
			continue
		}
		spec := d.Spec()
		if orderLayer != "" && slices.Contains(spec.Needs, layers.ViewSynchrony) {
			return fmt.Errorf("%s works on casts, and would see no message above %s; "+
				"move it below, or have it work on totalorder.Broadcast", spec.Name, orderLayer)
		}
		if slices.Contains(spec.Provides, totalorder.Order) {
			orderLayer = spec.Name
		}
	}
	return nil
}
