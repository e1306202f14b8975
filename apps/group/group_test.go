package group_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/layers/causal"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

func TestMain(m *testing.M) {
	// A probe of a dead peer waits for its own timer, 2 s at most, which Shutdown does not stop.
	goleak.VerifyTestMain(m, goleak.IgnoreTopFunction("github.com/hashicorp/memberlist.(*Memberlist).probeNode"))
}

// patient returns a context that only a failing test outlasts.
func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// A site hands out the stacks of one group; all but the first have it as their seed.
type site struct {
	t     *testing.T
	name  string
	kind  string
	seeds []string
	dirs  map[string]string
	base  group.Config // for the fields that a test wants to set
}

func each(t *testing.T, kinds []string, test func(*site)) {
	t.Parallel()
	eachAlone(t, kinds, test)
}

// eachAlone is for a test that moves tens of megabytes. That can starve another test's member of
// this process for the second that gets it excluded.
func eachAlone(t *testing.T, kinds []string, test func(*site)) {
	var all sync.WaitGroup // they mostly wait, so more can run than there are cores
	for _, kind := range kinds {
		all.Go(func() {
			t.Run(kind, func(t *testing.T) {
				test(&site{t: t, name: rand.Text(), kind: kind, dirs: map[string]string{}})
			})
		})
	}
	all.Wait()
}

var (
	ordered = []string{"total", "durable"}
	all     = []string{"fifo", "causal", "total", "durable"}
)

func (s *site) stack(name string) []stack.Layer {
	cfg := s.base
	cfg.Name = name
	cfg.Bind = cmp.Or(cfg.Bind, "127.0.0.1:0")
	cfg.Group = s.name
	cfg.Seeds = s.seeds
	if s.kind == "durable" {
		if s.dirs[name] == "" {
			s.dirs[name] = s.t.TempDir()
		}
		return group.Durable(cfg, s.dirs[name])
	}
	inMemory := map[string]func(group.Config) []stack.Layer{
		"fifo": group.FIFO, "causal": group.Causal, "total": group.Total,
	}
	return inMemory[s.kind](cfg)
}

// join returns members that have each received the view of all.
func (s *site) join(names ...string) (members []*group.Group) {
	for _, name := range names {
		g, err := group.Join(patient(s.t), s.stack(name))
		require.NoError(s.t, err)
		s.t.Cleanup(func() { assert.NoError(s.t, g.Close()) })
		s.seeds, members = append(s.seeds, g.Self().Addr.String()), append(members, g)
	}
	for _, g := range members {
		for n := 0; n < len(names); {
			e := s.next(g)
			require.Equal(s.t, group.NewView, e.Kind)
			n = len(e.View.Members)
		}
	}
	return members
}

func (s *site) next(g *group.Group) group.Event {
	e, err := g.Receive(patient(s.t))
	require.NoError(s.t, err)
	return e
}

// nextNumber returns that of the next event, which must be a message.
func (s *site) nextNumber(g *group.Group) int {
	e := s.next(g)
	require.Equal(s.t, group.Message, e.Kind, "%v", e.View)
	return number(e)
}

func numbered(n, size int) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(n)), make([]byte, size)...)
}

func number(e group.Event) int { return int(binary.BigEndian.Uint32(e.Data)) }

func TestAllReceiveAllInEachSendersOrder(t *testing.T) {
	each(t, all, func(s *site) {
		const count = 5000
		members, ctx := s.join("a", "b", "c"), patient(s.t)
		orders := make([][]string, len(members))
		var work sync.WaitGroup
		for i, g := range members {
			work.Go(func() {
				buf := numbered(0, 20) // reused, since a copy is sent
				for n := range count - 1 {
					binary.BigEndian.PutUint32(buf, uint32(n))
					_, err := g.Submit(ctx, buf)
					assert.NoError(s.t, err)
				}
				assert.NoError(s.t, g.Broadcast(ctx, numbered(count-1, group.MaxMessage-4)))
			})
			work.Go(func() {
				next := map[string]int{}
				for range count * len(members) {
					e, err := g.Receive(ctx)
					if !assert.NoError(s.t, err) || !assert.Equal(s.t, next[e.From.Name], number(e)) {
						return
					}
					next[e.From.Name]++
					orders[i] = append(orders[i], e.From.Name)
				}
			})
		}
		work.Wait()
		if slices.Contains(ordered, s.kind) {
			assert.True(s.t, slices.Equal(orders[0], orders[1]) && slices.Equal(orders[0], orders[2]))
		}
		assert.ErrorIs(s.t, members[0].Broadcast(ctx, make([]byte, group.MaxMessage+1)), group.ErrLimit)
		ended, cancel := context.WithCancel(ctx)
		cancel()
		assert.ErrorIs(s.t, members[0].Broadcast(ended, nil), group.ErrUnavailable)
	})
}

func TestBroadcastsOfEverySizeComeOutOfTheirPacksWhole(t *testing.T) {
	each(t, all, func(s *site) {
		m, ctx := s.join("a", "b"), patient(s.t)
		var sent [][]byte
		var last group.Ticket
		sizes := []int{0, 0, 1, 127, 128, 16 << 10, 32 << 10, 0, 63<<10 - 5, 63 << 10, 7}
		for i, size := range slices.Repeat(sizes, 10) {
			sent = append(sent, bytes.Repeat([]byte{byte(i)}, size))
			var err error
			last, err = m[1].Submit(ctx, sent[i])
			require.NoError(s.t, err)
			if i%3 == 0 { // it shares their memory
				require.NoError(s.t, m[1].Send(ctx, m[0].Self().ID, []byte("direct")))
			}
		}
		require.NoError(s.t, last.Wait(ctx))
		for _, g := range m {
			for i := 0; i < len(sent); {
				e := s.next(g)
				if e.Kind == group.Direct {
					require.Equal(s.t, "direct", string(e.Data))
					continue
				}
				require.True(s.t, bytes.Equal(sent[i], e.Data), "message %d", i)
				require.Equal(s.t, len(e.Data), cap(e.Data), "an append must not reach the next")
				i++
			}
		}
	})
}

func TestALeaversMessagesComeBeforeTheViewWithoutIt(t *testing.T) {
	each(t, all, func(s *site) {
		m, ctx := s.join("a", "b", "c"), patient(s.t)
		var last group.Ticket
		for n := range 100 {
			var err error
			last, err = m[2].Submit(ctx, numbered(n, 0))
			require.NoError(s.t, err)
		}
		require.NoError(s.t, m[2].Leave(ctx))
		require.NoError(s.t, last.Wait(ctx))
		for n := range 100 {
			require.Equal(s.t, n, s.nextNumber(m[0]))
			require.Equal(s.t, n, s.nextNumber(m[2]))
		}
		assert.Len(s.t, s.next(m[0]).View.Members, 2)
		_, err := m[2].Receive(ctx)
		assert.ErrorIs(s.t, err, stack.ErrStopped)
		assert.ErrorIs(s.t, m[2].Broadcast(ctx, nil), group.ErrUnavailable)
	})
}

func TestDirectMessagesKeepTheirOrderAndWaitForTheirReceiver(t *testing.T) {
	each(t, all, func(s *site) {
		m, ctx := s.join("a", "b"), patient(s.t)
		to := m[1].Self().ID
		for n := range 32 { // all the room that there is
			require.NoError(s.t, m[0].Send(ctx, to, numbered(n, 64<<10)))
		}
		brief, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		require.ErrorIs(s.t, m[0].Send(brief, to, nil), group.ErrUnavailable)
		var sender sync.WaitGroup
		defer sender.Wait()
		sender.Go(func() {
			for n := 32; n < 200; n++ {
				assert.NoError(s.t, m[0].Send(ctx, to, numbered(n, 64<<10)))
			}
		})
		for n := range 200 {
			e := s.next(m[1])
			require.Equal(s.t, []any{group.Direct, "a", n}, []any{e.Kind, e.From.Name, number(e)})
		}
		require.NoError(s.t, m[1].Send(ctx, to, []byte("me")))
		assert.Equal(s.t, "me", string(s.next(m[1]).Data))
		assert.ErrorContains(s.t, m[1].Send(ctx, 7, nil), "is not a member")
	})
}

// flood has the first member send messages of 32 KiB, and all but the last take them
// in, until stop. That returns how many were sent.
func (s *site) flood(m []*group.Group) (sent *atomic.Int64, stop func() int) {
	ctx, cancel := context.WithCancel(patient(s.t))
	sent = new(atomic.Int64)
	var sender, receivers sync.WaitGroup
	sender.Go(func() {
		for ctx.Err() == nil {
			if _, err := m[0].Submit(ctx, numbered(int(sent.Load()), 32<<10)); err == nil {
				sent.Add(1)
			}
			time.Sleep(time.Millisecond) // to the back of the scheduler's queue, behind the probes
		}
	})
	draining, enough := context.WithCancel(context.Background())
	for _, g := range m[:len(m)-1] {
		receivers.Go(func() {
			for {
				if _, err := g.Receive(draining); err != nil {
					return
				}
			}
		})
	}
	s.t.Cleanup(func() { cancel(); enough(); sender.Wait(); receivers.Wait() })
	return sent, func() int { cancel(); sender.Wait(); return int(sent.Load()) }
}

func TestASlowReceiverSlowsTheSendersAndLosesNothing(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for -short: it takes 15 s of real time")
	}
	eachAlone(t, all, func(s *site) {
		m := s.join("a", "b", "c")
		m[0], m[2] = m[2], m[0] // the slow one leads
		sent, stop := s.flood(m)
		n := 0
		for ; n < 70; n++ { // for longer than a stuck member is borne
			require.Equal(s.t, n, s.nextNumber(m[2]))
			time.Sleep(200 * time.Millisecond)
		}
		assert.Less(s.t, sent.Load()*32<<10, int64(32<<20))
		assert.NoError(s.t, m[0].Send(patient(s.t), m[1].Self().ID, nil), "that does not wait for a third member")
		for total := stop(); n < total; n++ {
			require.Equal(s.t, n, s.nextNumber(m[2]))
		}
	})
}

func TestAReceiverThatStopsIsExcludedIsToldAndComesBack(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for -short: it waits in real time for an exclusion")
	}
	eachAlone(t, all, func(s *site) {
		m, ctx := s.join("a", "b", "c"), patient(s.t)
		before := m[2].Self()
		sent, stop := s.flood(m)
		for m[0].View().IsMember(before.ID) {
			require.NoError(s.t, ctx.Err())
			time.Sleep(10 * time.Millisecond)
		}
		for goal := sent.Load() + 2000; sent.Load() < goal; time.Sleep(10 * time.Millisecond) {
			require.NoError(s.t, ctx.Err())
		}
		stop()
		report, err := m[2].Report(ctx)
		require.NoError(s.t, err)
		assert.Equal(s.t, 1, int(report.Samples("exclusions_total")[0].Value), "as a joiner it holds nobody back")
		e := s.next(m[2])
		for n := 0; e.Kind == group.Message; n, e = n+1, s.next(m[2]) {
			require.Equal(s.t, n, number(e))
		}
		require.Equal(s.t, group.Excluded, e.Kind)
		assert.Len(s.t, s.next(m[2]).View.Members, 3)
		assert.NotEqual(s.t, before.ID, m[2].Self().ID)
		assert.NoError(s.t, m[2].Broadcast(ctx, nil))
	})
}

func TestAMinorityRefusesAndLeavingAnswersThoseWhoWait(t *testing.T) {
	each(t, all, func(s *site) {
		m, ctx := s.join("a", "b"), patient(s.t)
		require.NoError(s.t, m[0].Close())
		var tickets []group.Ticket
		t, err := m[1].Submit(ctx, nil)
		for ; err == nil; t, err = m[1].Submit(ctx, nil) {
			tickets = append(tickets, t)
			time.Sleep(time.Millisecond)
		}
		require.ErrorIs(s.t, err, group.ErrUnavailable)
		require.ErrorContains(s.t, err, "no majority")
		var waiters sync.WaitGroup
		for _, t := range tickets {
			waiters.Go(func() { assert.ErrorIs(s.t, t.Wait(ctx), group.ErrUnknown) })
		}
		assert.Equal(s.t, len(tickets) > 0, errors.Is(m[1].Leave(ctx), group.ErrUnknown))
		waiters.Wait()
	})
}

func TestJoinSaysWhyItHasNot(t *testing.T) {
	each(t, []string{"total"}, func(s *site) {
		s.join("a")
		s.kind = "fifo"
		_, err := group.Join(patient(s.t), s.stack("b"))
		var refused *view.RefusedError
		require.ErrorAs(s.t, err, &refused)

		s.kind = "total"
		bypassed := append(s.stack("c"), causal.New())
		_, err = group.Join(patient(s.t), bypassed)
		require.ErrorContains(s.t, err, "causal works on casts, and would see no message above sequencer")
		_, err = group.Join(patient(s.t), bypassed[:len(bypassed)-1])
		require.ErrorContains(s.t, err, "has been in a stack already")

		ctx, cancel := context.WithTimeout(s.t.Context(), 2*time.Second)
		defer cancel()
		_, err = group.Join(ctx, group.FIFO(group.Config{Bind: "127.0.0.1:0", Group: s.name, Expect: 2}))
		require.ErrorIs(s.t, err, context.DeadlineExceeded)
		assert.Regexp(s.t, "waiting for 2 servers|listening", fmt.Sprint(err))
	})
}

func TestAGroupGoesOnAfterForgetAndForce(t *testing.T) {
	each(t, ordered, func(s *site) {
		m, ctx := s.join("a", "b", "c"), patient(s.t)
		require.NoError(s.t, m[2].Leave(ctx))
		if err := m[1].Forget(ctx, "c"); s.kind == "durable" {
			require.NoError(s.t, err)
			require.ErrorIs(s.t, m[1].Forget(ctx, "nobody"), group.ErrRange)
		} else {
			require.ErrorIs(s.t, err, group.ErrUnavailable)
		}
		for len(m[1].View().Members) > 2 {
			s.next(m[1])
		}
		require.NoError(s.t, m[0].Close())
		for _, err := m[1].Submit(ctx, nil); err == nil; _, err = m[1].Submit(ctx, nil) {
			time.Sleep(time.Millisecond)
		}
		require.NoError(s.t, m[1].Force(ctx))
		assert.NoError(s.t, m[1].Broadcast(ctx, nil))
	})
}
