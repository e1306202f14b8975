package stack_test

import (
	"bytes"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// A userLayer is a user's layer that takes the given steps in Attach.
type userLayer struct {
	spec  stack.Spec
	steps []func(*stack.Port)
}

func user(name string, steps ...func(*stack.Port)) *userLayer {
	return &userLayer{spec: stack.Spec{Name: name}, steps: steps}
}

func (u *userLayer) Spec() stack.Spec { return u.spec }

func (u *userLayer) Attach(p *stack.Port) error {
	for _, step := range u.steps {
		step(p)
	}
	return nil
}

func takesUp[E any](p *stack.Port)   { stack.OnUp(p, func(E) {}) }
func takesDown[E any](p *stack.Port) { stack.OnDown(p, func(E) {}) }

func takes[Down, Up any](p *stack.Port) {
	takesDown[Down](p)
	takesUp[Up](p)
}

var (
	datagrams  = takes[layers.Datagram, layers.Datagram]
	sends      = takes[layers.Send, layers.Receive]
	casts      = takes[layers.Cast, layers.Deliver]
	broadcasts = takes[totalorder.Broadcast, totalorder.Deliver]
)

func fifo() []stack.Layer    { return group.FIFO(group.Config{}) }
func total() []stack.Layer   { return group.Total(group.Config{}) }
func durable() []stack.Layer { return group.Durable(group.Config{}, "never opened") }
func meshed() []stack.Layer  { return append(fifo()[:3], mesh.New(mesh.Config{})) }

// compose puts a stock layer on top, as applications do, and returns the warnings and the error.
func compose(all []stack.Layer) (warnings int, err error) {
	var log bytes.Buffer
	options := stack.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))}
	_, err = stack.NewWith(options, append(all, control.New())...)
	return strings.Count(log.String(), "level=WARN"), err
}

func insert(all []stack.Layer, at int, l stack.Layer) []stack.Layer { return slices.Insert(all, at, l) }

func TestALayerThatCanSeeNoEventIsToldWhereToMove(t *testing.T) {
	ownTransport := user("pipes", takesDown[layers.Datagram])
	ownTransport.spec.Provides = []stack.Guarantee{layers.Links}
	for _, c := range []struct {
		stack []stack.Layer
		want  string
	}{
		{append(fifo(), user("x", datagrams)), "layers.Datagram, found only below vsync; move it down to right above"},
		{append(durable(), user("x", datagrams)), "below raft; move it down to right above transport"},
		{append(meshed(), user("x", datagrams)), "below mesh; move it down to right above transport"},
		{append(total(), user("x", datagrams), user("y", datagrams)), "move it down to right above transport"},
		{append(insert(fifo()[1:], 0, ownTransport), user("x", datagrams)), "move it down to right above pipes"},
		{append(fifo(), user("end", stack.NoneAbove[int]), user("x", takes[int, int])), "move it below end"},
		{insert(fifo(), 0, user("x", datagrams)), "move it above transport"},
		{insert(fifo(), 1, user("x", sends)), "layers.Send, found only above reliable; move it above reliable"},
		{insert(fifo(), 3, user("x", casts)), "move it above vsync"},
		{append(total(), user("x", casts)), "below sequencer; move it down to right above vsync"},
		{insert(total(), 4, user("x", broadcasts)), "move it above sequencer"},
		{insert(durable(), 3, user("x", broadcasts)), "move it above raft"},
		{append(durable(), user("x", casts)), "have it work on totalorder.Broadcast and totalorder.Deliver above raft"},
		{append(durable(), user("x", takesUp[layers.Deliver])), "which raft does not carry"},
		{append(fifo(), user("x", broadcasts)), "have it work on layers.Cast and layers.Deliver above vsync"},
		{append(meshed(), user("x", casts)), "which mesh does not carry; move it to a stack that does"},
	} {
		_, err := compose(c.stack)
		assert.ErrorContains(t, err, "x would never see an event: it subscribes to ")
		assert.ErrorContains(t, err, c.want)
	}
}

func TestALayerThatMaySeeAnEventIsAccepted(t *testing.T) {
	tracer := func(local bool) stack.Layer {
		l := user("tracer", datagrams, sends, casts, broadcasts)
		l.spec.Local = local
		return l
	}
	ownOrder := user("order", takes[totalorder.Broadcast, layers.Deliver])
	ownOrder.spec.Provides = []stack.Guarantee{totalorder.Order}
	withTimer := func(p *stack.Port) { p.NewTimer(func() {}) }
	withTask := func(p *stack.Port) { p.NewTask(func() {}) }
	withStart := func(p *stack.Port) { p.OnStart(func() error { return nil }) }
	ping := func() stack.Layer { return user("ping", takesUp[layers.Datagram]) }
	adapter := func() stack.Layer { return user("adapter", takes[layers.Cast, totalorder.Deliver]) }

	for name, c := range map[string]struct {
		stack    []stack.Layer
		warnings int
	}{
		"datagrams above the transport": {stack: insert(durable(), 1, user("x", datagrams))},
		"datagrams below vsync":         {stack: insert(fifo(), 3, user("x", datagrams))},
		"casts below the sequencer":     {stack: insert(total(), 4, user("x", casts))},
		"broadcasts on top":             {stack: append(total(), user("x", broadcasts))},
		"no subscription":               {stack: append(fifo(), user("x"))},
		"a local tracer":                {stack: append(fifo(), tracer(true))},
		"a tracer that is not local":    {stack: append(fifo(), tracer(false)), warnings: 1},
		"its own datagrams on top":      {stack: append(fifo(), ping())},
		"a timer":                       {stack: append(fifo(), user("x", datagrams, withTimer)), warnings: 1},
		"a task":                        {stack: append(fifo(), user("x", datagrams, withTask)), warnings: 1},
		"an OnStart":                    {stack: append(fifo(), user("x", datagrams, withStart)), warnings: 1},
		"a user's order layer":          {stack: append(fifo(), ownOrder, user("x", broadcasts))},
		"fed from above":                {stack: append(fifo(), user("x", datagrams), ping())},
		"fed from below":                {stack: append(durable(), adapter(), user("x", casts)), warnings: 1},
		"perhaps fed": {
			stack:    append(fifo(), user("x", datagrams), user("app", takesUp[view.Installed])),
			warnings: 1,
		},
	} {
		t.Run(name, func(t *testing.T) {
			warnings, err := compose(c.stack)
			require.NoError(t, err)
			assert.Equal(t, c.warnings, warnings)
		})
	}
}
