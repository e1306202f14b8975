package stack_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pilha-go/pilha/stack"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// custom is a layer made of a spec and a function.
type custom struct {
	spec   stack.Spec
	attach func(p *stack.Port)
	port   *stack.Port
}

func (l *custom) Spec() stack.Spec { return l.spec }

func (l *custom) Attach(p *stack.Port) error {
	l.port = p
	if l.attach != nil {
		l.attach(p)
	}
	return nil
}

func layer(name string, attach func(p *stack.Port)) *custom {
	return &custom{spec: stack.Spec{Name: name}, attach: attach}
}

var start = time.Unix(1000, 0)

func drive(t testing.TB, layers ...stack.Layer) *stack.Driver {
	t.Helper()
	s, err := stack.New(layers...)
	require.NoError(t, err)
	d, err := s.Drive(start)
	require.NoError(t, err)
	t.Cleanup(d.Close)
	return d
}

type (
	apple int
	pear  int
)

func TestAWrongStackIsRefusedInASentence(t *testing.T) {
	views := stack.Guarantee{Name: "view synchrony", Provider: "vsync"}
	vsync := func() stack.Layer {
		return &custom{spec: stack.Spec{Name: "vsync", Provides: []stack.Guarantee{views}}}
	}
	sequencer := &custom{spec: stack.Spec{Name: "sequencer", Needs: []stack.Guarantee{views}}}
	odd := &custom{spec: stack.Spec{Name: "odd", NeedsAbove: []stack.Guarantee{views}}}
	refused := func(want string, layers ...stack.Layer) {
		t.Helper()
		_, err := stack.New(layers...)
		assert.EqualError(t, err, want)
	}
	const hint = " (the first layer is the bottom)"
	refused("a stack needs at least one layer")
	refused("layer 2 from the bottom is nil", vsync(), (*custom)(nil))
	refused("sequencer needs view synchrony below it; add vsync", sequencer)
	refused("sequencer needs view synchrony below it; move vsync below it"+hint, sequencer, vsync())
	refused("odd needs view synchrony above it; move vsync above it"+hint, vsync(), odd)
	refused("vsync and vsync both provide view synchrony; keep one", vsync(), vsync())
	refused("the same sequencer is in the stack twice; create one for each place", vsync(), sequencer, sequencer)
	refused("a stack holds at most 62 layers, not 63", make([]stack.Layer, 63)...)
}

type bare struct{}

func (*bare) Attach(*stack.Port) error { return nil }

func TestProfileHasSettingsAndAllButLocalLayers(t *testing.T) {
	mode := stack.Setting{Name: "mode", Value: "atomic"}
	first := &custom{spec: stack.Spec{Name: "first", Settings: stack.Settings{mode}}}
	s, err := stack.New(first, &custom{spec: stack.Spec{Name: "tracer", Local: true}}, &bare{})
	require.NoError(t, err)
	assert.Equal(t, []string{"first", "tracer", "stack_test.bare"}, s.Layers())
	assert.Equal(t, stack.Settings{mode, {Name: "stack", Value: "first stack_test.bare"}}, first.port.Profile())
}

func TestEventsThatSkipALayerDoNotOvertake(t *testing.T) {
	var got []string
	note := func(p *stack.Port, on func(*stack.Port, func(apple)), onPear func(*stack.Port, func(pear))) {
		on(p, func(a apple) { got = append(got, fmt.Sprint("apple", a)) })
		onPear(p, func(a pear) { got = append(got, fmt.Sprint("pear", a)) })
	}
	applesOnly := func(p *stack.Port) {
		stack.OnUp(p, func(a apple) { stack.Up(p, a) })
		stack.OnDown(p, func(a apple) { stack.Down(p, a) })
	}
	bottom := layer("bottom", func(p *stack.Port) { note(p, stack.OnDown[apple], stack.OnDown[pear]) })
	top := layer("top", func(p *stack.Port) { note(p, stack.OnUp[apple], stack.OnUp[pear]) })
	d := drive(t, bottom, layer("m1", applesOnly), layer("m2", applesOnly), top)

	stack.Up(bottom.port, apple(1))
	stack.Up(bottom.port, pear(2))
	stack.Up(bottom.port, apple(3))
	stack.Up(bottom.port, "nobody wants this")
	d.Turn(start)
	stack.Down(top.port, apple(4))
	stack.Down(top.port, pear(5))
	d.Turn(start)
	assert.Equal(t, []string{"apple1", "pear2", "apple3", "apple4", "pear5"}, got)
}

func TestAnAnswerDoesNotOvertakeOrReenter(t *testing.T) {
	var got []apple
	inside := false
	bottom := layer("bottom", func(p *stack.Port) {
		stack.OnDown(p, func(a apple) { stack.Up(p, a) })
	})
	d := drive(t, bottom, layer("top", func(p *stack.Port) {
		stack.OnUp(p, func(a apple) {
			assert.False(t, inside)
			inside = true
			got = append(got, a)
			if a == 1 {
				stack.Down(p, apple(3))
			}
			inside = false
		})
	}))
	stack.Up(bottom.port, apple(1))
	stack.Up(bottom.port, apple(2))
	d.Turn(start)
	assert.Equal(t, []apple{1, 2, 3}, got)
}

func TestEchoReturnsBehindEarlierEventsAndCanBeFilledIn(t *testing.T) {
	var count, echoed pear
	bottom := layer("bottom", func(p *stack.Port) { stack.OnDown(p, func(e pear) { echoed = e }) })
	d := drive(t, bottom,
		layer("middle", func(p *stack.Port) { stack.OnUp(p, func(a apple) { stack.Up(p, a) }) }),
		layer("top", func(p *stack.Port) {
			stack.OnUp(p, func(apple) { count++ })
			stack.OnUp(p, func(pear) { t.Error("an echo was seen on its way out") })
			stack.OnDown(p, func(e pear) { stack.Down(p, e+count) })
		}))
	stack.Up(bottom.port, apple(0))
	stack.Up(bottom.port, apple(0))
	stack.EchoUp(bottom.port, pear(100))
	stack.Up(bottom.port, apple(0))
	d.Turn(start)
	assert.Equal(t, pear(102), echoed)
}

func TestTimersFireInOrderAndMissedTicksAreNotMadeUp(t *testing.T) {
	var got []string
	l := layer("l", nil)
	d := drive(t, l)
	timer := func(name string) *stack.Timer { return l.port.NewTimer(func() { got = append(got, name) }) }
	timer("late").After(3 * time.Second)
	timer("tick").Every(2 * time.Second)
	timer("early").After(time.Second)
	stopped, moved := timer("stopped"), timer("moved")
	stopped.After(time.Second)
	stopped.Stop()
	moved.After(time.Second)
	moved.After(3 * time.Second)

	due, _ := d.Due()
	assert.Equal(t, start.Add(time.Second), due)
	d.Turn(start.Add(time.Hour))
	assert.Equal(t, []string{"early", "tick", "late", "moved"}, got)
	due, _ = d.Due()
	assert.Equal(t, start.Add(time.Hour+2*time.Second), due)
}

func TestTasksRunOnceAfterAllThatWasPostedTopFirst(t *testing.T) {
	var got []string
	var low, high *stack.Task
	bottom := layer("bottom", func(p *stack.Port) { low = p.NewTask(func() { got = append(got, "low") }) })
	d := drive(t, bottom, layer("top", func(p *stack.Port) {
		high = p.NewTask(func() { got = append(got, "high"); high.Schedule() })
	}))
	for range 2 {
		require.NoError(t, bottom.port.Post(t.Context(), func() {
			got = append(got, "posted")
			low.Schedule()
			high.Schedule()
		}))
	}
	d.Turn(start)
	assert.Equal(t, []string{"posted", "posted", "high", "low"}, got)
	due, _ := d.Due()
	assert.Equal(t, start, due, "a task that schedules itself gets the next turn")
}

func TestSlowPostedFunctionsStarveNeitherOtherLayersNorTasks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got []string
		var task *stack.Task
		l := layer("l", func(p *stack.Port) { task = p.NewTask(func() { got = append(got, "task") }) })
		network := layer("network", nil)
		s, err := stack.New(network, l)
		require.NoError(t, err)
		for range 3 {
			require.NoError(t, l.port.Post(t.Context(), func() {
				time.Sleep(15 * time.Millisecond)
				got = append(got, "posted")
				task.Schedule()
			}))
		}
		require.NoError(t, network.port.Post(t.Context(), func() { got = append(got, "input") }))
		require.NoError(t, s.Start())
		require.NoError(t, s.Shutdown(t.Context()))
		assert.Equal(t, []string{"posted", "posted", "input", "task", "posted"}, got[:5], "and Shutdown waits its turn")
	})
}

func TestAFullInboxPushesBack(t *testing.T) {
	l := layer("l", nil)
	d := drive(t, l)
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for range 1024 {
		require.NoError(t, l.port.Post(gone, func() {}))
	}
	require.ErrorIs(t, l.port.Post(gone, func() {}), context.Canceled)

	blocked := make(chan error)
	go func() { blocked <- l.port.Post(t.Context(), func() {}) }()
	d.Close()
	assert.ErrorIs(t, <-blocked, stack.ErrStopped)
}

func TestAPanicStopsTheStackAndNamesLayerAndEvent(t *testing.T) {
	stopped := false
	s, err := stack.New(
		layer("bottom", func(p *stack.Port) {
			p.OnStart(func() error { stack.Up(p, apple(1)); return nil })
			p.OnStop(func() { stopped = true })
		}),
		layer("clumsy", func(p *stack.Port) { stack.OnUp(p, func(apple) { panic("dropped it") }) }))
	require.NoError(t, err)
	require.NoError(t, s.Start())
	<-s.Done()
	assert.EqualError(t, s.Err(), "clumsy panicked in stack_test.apple: dropped it")
	assert.True(t, stopped)
}

func TestMisuseInAttachIsAnError(t *testing.T) {
	for want, attach := range map[string]func(*stack.Port){
		"emitted an event in Attach": func(p *stack.Port) { stack.Up(p, apple(1)) },
		"set a timer in Attach":      func(p *stack.Port) { p.NewTimer(func() {}).After(time.Second) },
		"twice in one direction": func(p *stack.Port) {
			stack.OnUp(p, func(apple) {})
			stack.OnUp(p, func(apple) {})
		},
	} {
		_, err := stack.New(layer("l", attach))
		assert.ErrorContains(t, err, want)
	}
}

func TestAFailedStartStopsOnlyWhatHasStarted(t *testing.T) {
	var got []string
	taken := errors.New("port taken")
	hooked := func(name string, err error) stack.Layer {
		return layer(name, func(p *stack.Port) {
			p.OnStart(func() error { got = append(got, "start "+name); return err })
			p.OnStop(func() { got = append(got, "stop "+name) })
		})
	}
	s, err := stack.New(hooked("a", nil), hooked("b", nil), hooked("c", taken), hooked("d", nil))
	require.NoError(t, err)
	require.ErrorIs(t, s.Start(), taken)
	assert.Equal(t, []string{"start a", "start b", "start c", "stop b", "stop a"}, got)
	assert.ErrorContains(t, s.Start(), "starts only once")
}

func TestShutdownWaitsForALayerThatHoldsIt(t *testing.T) {
	finished := false
	s, err := stack.New(layer("slow", func(p *stack.Port) {
		timer := p.NewTimer(func() { finished = true; stack.Down(p, stack.Shutdown{}) })
		stack.OnDown(p, func(stack.Shutdown) { timer.After(time.Millisecond) })
	}))
	require.NoError(t, err)
	require.NoError(t, s.Start())
	require.NoError(t, s.Shutdown(t.Context()))
	assert.True(t, finished)
	assert.NoError(t, s.Close())
}

func TestShutdownGivesUpAtItsDeadline(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	s, err := stack.New(layer("stuck", func(p *stack.Port) { stack.OnDown(p, func(stack.Shutdown) { cancel() }) }))
	require.NoError(t, err)
	require.NoError(t, s.Start())
	require.ErrorIs(t, s.Shutdown(ctx), context.Canceled)
	<-s.Done()
	assert.NoError(t, s.Err())
}

// relays returns a stack of n layers that pass apples up, and its lowest port.
func relays(t testing.TB, n int) (*stack.Driver, *stack.Port) {
	bottom := layer("bottom", nil)
	layers := []stack.Layer{bottom}
	for range n {
		layers = append(layers, layer("relay", func(p *stack.Port) { stack.OnUp(p, func(a apple) { stack.Up(p, a) }) }))
	}
	return drive(t, layers...), bottom.port
}

func TestEventsAllocateNothing(t *testing.T) {
	d, p := relays(t, 10)
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		stack.Up(p, apple(1000))
		d.Turn(start)
	}))
}

func BenchmarkEventThroughALayer(b *testing.B) {
	const height = 50
	d, p := relays(b, height)
	b.ResetTimer()
	for i := 0; i < b.N; i += height {
		stack.Up(p, apple(i))
		d.Turn(start)
	}
}
