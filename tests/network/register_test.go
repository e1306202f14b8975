package network

import (
	"context"
	"errors"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

func TestReadWriteAddAndCAS(t *testing.T) {
	t.Parallel()
	g, ctx := groupOf(t, 3), testContext(t)
	a := g.nodes[0].regs
	b := g.nodes[1].regs
	c := g.nodes[2].regs

	require.NoError(t, a.Write(ctx, 3, 42))
	sum, err := b.Add(ctx, 3, -2)
	require.NoError(t, err)
	assert.EqualValues(t, 40, sum)
	current, swapped, err := c.CAS(ctx, 3, 41, 0)
	require.NoError(t, err)
	assert.True(t, current == 40 && !swapped)
	current, swapped, err = c.CAS(ctx, 3, 40, math.MinInt64)
	require.NoError(t, err)
	assert.True(t, current == math.MinInt64 && swapped)

	_, err = b.Add(ctx, 3, -1)
	require.ErrorIs(t, err, register.ErrRange)
	require.ErrorIs(t, b.Write(ctx, 1024, 1), register.ErrRange)
	require.ErrorIs(t, b.Submit(ctx, make([]register.Op, register.MaxOps+1)...).Wait(ctx)[0].Err, register.ErrLimit)
	gone, cancel := context.WithCancel(ctx)
	cancel()
	err = b.Write(gone, 3, 1)
	require.True(t, errors.Is(err, register.ErrUnavailable) && errors.Is(err, context.Canceled), err)

	value, err := a.Read(ctx, 3)
	require.NoError(t, err)
	assert.Equal(t, int64(math.MinInt64), value)
	assert.Equal(t, a.Summary(), c.Summary())
}

func TestAHundredClientsIncrementByCAS(t *testing.T) {
	t.Parallel()
	g, ctx := groupOf(t, 3), testContext(t)
	var clients sync.WaitGroup
	for i := range 100 {
		clients.Go(func() {
			seen := int64(0)
			for done := 0; done < 5; {
				current, swapped, err := g.nodes[i%3].regs.CAS(ctx, 0, seen, seen+1)
				if !assert.NoError(t, err) {
					return
				}
				seen = current
				if swapped {
					done++
				}
			}
		})
	}
	clients.Wait()
	value, err := g.nodes[1].regs.Read(ctx, 0)
	require.NoError(t, err)
	assert.EqualValues(t, 500, value)
}

// hook is a local layer made of a function.
type hook func(p *stack.Port)

func (hook) Spec() stack.Spec { return stack.Spec{Name: "hook", Local: true} }

func (h hook) Attach(p *stack.Port) error { h(p); return nil }

func TestCloseDuringBlockedCallsAnswersThemAllAndFreesThePort(t *testing.T) {
	t.Parallel()
	g := newGroup(t)
	swallowed := make(chan struct{}, 1)
	n := g.add(hook(func(p *stack.Port) {
		stack.OnDown(p, func(totalorder.Broadcast) {
			select {
			case swallowed <- struct{}{}:
			default:
			}
		})
	}))
	g.settle()
	// More than the replica takes in, so that some wait for room.
	ops := make([]register.Op, register.MaxOps)
	ops[0].Kind = register.OpWrite
	var callers, started sync.WaitGroup
	var unknown, unavailable atomic.Int32
	for range 64 {
		started.Add(1)
		callers.Go(func() {
			started.Done()
			switch err := n.regs.Submit(context.Background(), ops...).Wait(context.Background())[0].Err; {
			case errors.Is(err, register.ErrUnknown):
				unknown.Add(1)
			case errors.Is(err, register.ErrUnavailable):
				unavailable.Add(1)
			}
		})
	}
	started.Wait()
	<-swallowed
	addr := n.addr()
	require.NoError(t, n.Close())
	callers.Wait()
	assert.Positive(t, unknown.Load())
	assert.GreaterOrEqual(t, unavailable.Load(), int32(32))
	assert.EqualValues(t, 64, unknown.Load()+unavailable.Load())
	require.ErrorIs(t, n.regs.Write(context.Background(), 0, 1), stack.ErrStopped)
	require.ErrorIs(t, n.panel.Force(context.Background()), stack.ErrStopped)

	assert.NotEqual(t, view.Serving, n.panel.Status().State)

	udp, err := net.ListenPacket("udp", addr)
	require.NoError(t, err)
	require.NoError(t, udp.Close())
}

func TestACallbackCallsBackIntoTheAPI(t *testing.T) {
	t.Parallel()
	g, ctx := groupOf(t, 1), testContext(t)
	n := g.nodes[0]
	n.await(func(control.Status) bool {
		if !assert.NoError(t, n.regs.Write(ctx, 0, 1)) {
			return false
		}
		return n.panel.Status().State == view.Serving && n.regs.Summary().Applied == 1
	})
	n.await(func(control.Status) bool { return assert.NoError(t, n.Shutdown(ctx)) })
}

func TestAPanicInOneMemberIsACrashToTheOthers(t *testing.T) {
	t.Parallel()
	g, ctx := groupOf(t, 2), testContext(t)
	clumsy := g.add(hook(func(p *stack.Port) { stack.OnUp(p, func(totalorder.Deliver) { panic("oops") }) }))
	g.settle()
	require.NoError(t, g.nodes[1].regs.Write(ctx, 0, 1))
	<-clumsy.Done()
	assert.EqualError(t, clumsy.Err(), "hook panicked in totalorder.Deliver: oops")
	assert.Len(t, g.nodes[1].panel.Status().View.Members, 2)
}

// A courier broadcasts raw messages, and reports the sizes of those delivered.
type courier struct {
	port  *stack.Port
	sizes chan int
}

func (c *courier) Attach(p *stack.Port) error {
	c.port = p
	stack.OnUp(p, func(d totalorder.Deliver) {
		if d.Msg.Len() < layers.MaxPayload {
			stack.Up(p, d)
			return
		}
		c.sizes <- d.Msg.Len()
	})
	return nil
}

func (c *courier) send(ctx context.Context, size int) error {
	return c.port.Post(ctx, func() {
		stack.Down(c.port, totalorder.Broadcast{Msg: stack.NewMessage(make([]byte, size))})
	})
}

func TestAMessageOfTheMaximumSizeAndOneByteMore(t *testing.T) {
	t.Parallel()
	const count, largest = 40, layers.MaxPayload + layers.MaxHeaders
	g, ctx := newGroup(t), testContext(t)
	var couriers []*courier
	for range 3 {
		couriers = append(couriers, &courier{sizes: make(chan int, count)})
		g.add(couriers[len(couriers)-1])
	}
	g.settle()
	before := g.nodes[0].panel.Status().View
	for range count {
		require.NoError(t, couriers[1].send(ctx, largest))
	}
	for _, c := range couriers {
		for range count {
			select {
			case size := <-c.sizes:
				require.Equal(t, largest, size)
			case <-ctx.Done():
				require.FailNow(t, "a message is missing")
			}
		}
	}
	assert.Equal(t, before, g.nodes[0].panel.Status().View, "nobody was suspected")

	// An application refuses what is too large; a layer that does not is at fault.
	longest := register.Op{Kind: register.OpCAS, Index: 1023, Old: math.MinInt64, Value: math.MaxInt64}
	ops := slices.Repeat([]register.Op{longest}, register.MaxOps+1)
	require.NoError(t, g.nodes[2].regs.Submit(ctx, ops[1:]...).Wait(ctx)[0].Err)
	require.ErrorIs(t, g.nodes[2].regs.Submit(ctx, ops...).Wait(ctx)[0].Err, register.ErrLimit)
	require.NoError(t, couriers[2].send(ctx, largest+1))
	<-g.nodes[2].Done()
	assert.ErrorContains(t, g.nodes[2].Err(), "is over the limit")
	assert.NoError(t, g.nodes[1].regs.Write(ctx, 0, 1))
}

func TestCallsReturnOnAStackThatNeverStarts(t *testing.T) {
	t.Parallel()
	n, ctx := newGroup(t).declare(), testContext(t)
	gone, cancel := context.WithCancel(ctx)
	call := n.regs.Submit(gone, register.Op{})
	cancel()
	require.ErrorIs(t, call.Wait(gone)[0].Err, context.Canceled)
	require.ErrorIs(t, call.Wait(context.Background())[0].Err, context.Canceled, "a second Wait")

	ops := make([]register.Op, register.MaxOps)
	for range 31 {
		n.regs.Submit(ctx, ops...)
	}
	blocked := make(chan error)
	go func() { blocked <- n.regs.Submit(ctx, ops...).Wait(ctx)[0].Err }()
	require.NoError(t, n.Close())
	require.ErrorIs(t, <-blocked, stack.ErrStopped)

	require.ErrorContains(t, register.New(register.Config{Size: 0}).Write(ctx, 0, 0), "in no stack")
	require.ErrorContains(t, control.New().Force(ctx), "in no stack")
}

func TestTooManyWaitingOperationsAreRefusedAtOnce(t *testing.T) {
	t.Parallel()
	n := newGroup(t).declare() // never started, so nothing moves
	ctx, cancel := context.WithCancel(testContext(t))
	const calls, taken, waiting = 300, 31, 255
	ops, errs := make([]register.Op, register.MaxOps), make(chan error)
	for range calls {
		go func() { errs <- n.regs.Submit(ctx, ops...).Wait(ctx)[0].Err }()
	}
	for range calls - taken - waiting {
		assert.ErrorIs(t, <-errs, register.ErrLimit)
	}
	cancel()
	for range taken + waiting {
		assert.ErrorIs(t, <-errs, register.ErrUnavailable)
	}
}

// Its gossip and its sockets go on answering, on goroutines of their own.
func TestAMemberWhoseHandlerIsStuckIsEvictedAndRejoins(t *testing.T) {
	t.Parallel()
	g, ctx := groupOf(t, 2), testContext(t)
	release := make(chan struct{})
	stuck := g.add(hook(func(p *stack.Port) {
		stack.OnUp(p, func(d totalorder.Deliver) {
			select {
			case <-release:
			case <-ctx.Done():
			}
			stack.Up(p, d)
		})
	}))
	g.settle()
	require.NoError(t, g.nodes[1].regs.Write(ctx, 0, 1))
	assert.Len(t, g.nodes[1].panel.Status().View.Members, 2)
	require.NoError(t, g.nodes[1].regs.Write(ctx, 0, 2))
	close(release)
	g.nodes[0].await(func(s control.Status) bool { return len(s.View.Members) == 3 })
	g.settle()
	value, err := stuck.regs.Read(ctx, 0)
	require.NoError(t, err)
	assert.EqualValues(t, 2, value)
}

type stray struct{}

func (stray) Attach(*stack.Port) error { return nil }

func TestACallOnARefusedReplicaSaysWhy(t *testing.T) {
	t.Parallel()
	n := groupOf(t, 1).add(stray{})
	err := n.regs.Write(testContext(t), 0, 1)
	require.ErrorIs(t, err, register.ErrUnavailable)
	var refused *view.RefusedError
	require.ErrorAs(t, err, &refused)
	assert.Contains(t, refused.Reason, "network.stray")
	assert.ErrorAs(t, n.Err(), &refused)
}
