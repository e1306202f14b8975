package group_test

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

func TestEachAskerGetsItsOwnReply(t *testing.T) {
	each(t, all, func(s *site) {
		members, ctx := s.join("a", "b", "c"), patient(s.t)
		for _, g := range members {
			g.Handle(func(_ context.Context, from view.Member, request []byte) ([]byte, error) {
				return append([]byte(from.Name+g.Self().Name), request...), nil
			})
		}
		var work sync.WaitGroup
		for n := range 600 { // more than may be under way
			work.Go(func() {
				reply, err := members[0].Ask(ctx, members[1].Self().ID, numbered(n, 0))
				assert.NoError(s.t, err)
				assert.Equal(s.t, append([]byte("ab"), numbered(n, 0)...), reply)
			})
		}
		work.Wait()

		replies, err := members[2].AskAll(ctx, nil)
		require.NoError(s.t, err)
		var want []group.Reply
		for _, g := range members {
			want = append(want, group.Reply{From: g.Self(), Data: []byte("c" + g.Self().Name)})
		}
		assert.Equal(s.t, want, replies)
	})
}

func TestAskSaysHowAHandlerHasFailed(t *testing.T) {
	each(t, []string{"fifo"}, func(s *site) {
		members, ctx := s.join("a", "b"), patient(s.t)
		ask := func(request string) error {
			_, err := members[0].Ask(ctx, members[1].Self().ID, []byte(request))
			return err
		}
		err := ask("")
		require.ErrorIs(s.t, err, group.ErrUnavailable)
		require.ErrorContains(s.t, err, "b: it has no handler")

		members[1].Handle(func(_ context.Context, _ view.Member, request []byte) ([]byte, error) {
			switch string(request) {
			case "panic":
				panic("oops")
			case "exit":
				runtime.Goexit()
			case "large":
				return make([]byte, group.MaxMessage+1), nil
			case "wordy":
				return nil, errors.New(strings.Repeat("é", 1<<20))
			case "error":
				return nil, group.ErrUnavailable
			}
			return nil, nil
		})
		err = ask("panic")
		assert.ErrorIs(s.t, err, group.ErrUnknown)
		assert.ErrorContains(s.t, err, "b: its handler has panicked: oops")
		assert.ErrorIs(s.t, ask("exit"), group.ErrUnknown)
		assert.ErrorIs(s.t, ask("large"), group.ErrLimit)
		assert.Len(s.t, ask("wordy").Error(), len("b: ")+4<<10)
		err = ask("error")
		assert.EqualError(s.t, err, "b: unavailable")
		assert.NotErrorIs(s.t, err, group.ErrUnavailable, "the handler was called, so a retry is not safe")
		assert.ErrorIs(s.t, ask(strings.Repeat("x", group.MaxMessage+1)), group.ErrLimit)
		assert.NoError(s.t, ask("fine"))

		_, err = members[0].Ask(ctx, 7, nil)
		assert.ErrorIs(s.t, err, group.ErrUnavailable)
		ended, cancel := context.WithCancel(ctx)
		cancel()
		_, err = members[0].AskAll(ended, nil)
		assert.ErrorIs(s.t, err, group.ErrUnavailable)
	})
}

func TestAHandlersContextEndsWithTheRequest(t *testing.T) {
	each(t, []string{"fifo"}, func(s *site) {
		members, ctx := s.join("a", "b", "c"), patient(s.t)
		began, ended := make(chan struct{}), make(chan error)
		members[1].Handle(func(handling context.Context, _ view.Member, _ []byte) ([]byte, error) {
			began <- struct{}{}
			<-handling.Done()
			ended <- context.Cause(handling)
			return nil, handling.Err()
		})
		interrupt := func(ctx context.Context, asker *group.Group, by func()) (atAsker, atHandler error) {
			result := make(chan error)
			go func() {
				_, err := asker.Ask(ctx, members[1].Self().ID, nil)
				result <- err
			}()
			<-began
			by()
			atAsker = <-result
			assert.ErrorIs(s.t, atAsker, group.ErrUnknown)
			return atAsker, <-ended
		}

		brief, cancel := context.WithCancel(ctx)
		atAsker, atHandler := interrupt(brief, members[0], cancel)
		assert.ErrorIs(s.t, atAsker, context.Canceled)
		assert.ErrorContains(s.t, atHandler, "has given up")

		atAsker, atHandler = interrupt(ctx, members[2], func() { _ = members[2].Close() })
		assert.ErrorIs(s.t, atAsker, stack.ErrStopped)
		assert.ErrorContains(s.t, atHandler, "c has left the view")

		atAsker, atHandler = interrupt(ctx, members[0], func() { _ = members[1].Close() })
		assert.ErrorContains(s.t, atAsker, "b has left the view")
		assert.ErrorIs(s.t, atHandler, stack.ErrStopped)
	})
}

func TestMessagesOfManyMegabytesArriveWhole(t *testing.T) {
	t.Run("in a Group", func(t *testing.T) {
		eachAlone(t, []string{"causal"}, func(s *site) {
			s.base.MaxMessage = 6 << 20
			members, ctx := s.join("a", "b"), patient(s.t)
			large := bytes.Repeat([]byte("012345"), 1<<20)
			members[1].Handle(func(_ context.Context, _ view.Member, request []byte) ([]byte, error) { return request, nil })
			require.NoError(s.t, members[0].Broadcast(ctx, large))
			assert.True(s.t, bytes.Equal(large, s.next(members[1]).Data))
			require.NoError(s.t, members[0].Send(ctx, members[1].Self().ID, large))
			assert.True(s.t, bytes.Equal(large, s.next(members[1]).Data))
			reply, err := members[0].Ask(ctx, members[1].Self().ID, large)
			require.NoError(s.t, err)
			assert.True(s.t, bytes.Equal(large, reply))
			assert.ErrorIs(s.t, members[0].Broadcast(ctx, append(large, 0)), group.ErrLimit)
		})
	})
	t.Run("in a Replica", func(t *testing.T) {
		eachAlone(t, []string{"durable"}, func(s *site) {
			s.base.MaxMessage = 6 << 20
			_, err := s.replicate("a").Do(patient(s.t), bytes.Repeat([]byte{7}, 6<<20))
			require.NoError(s.t, err)
			assert.Equal(s.t, []byte{7}, s.contents(s.replicate("b")))

			s.base.MaxMessage = 0
			_, err = group.Replicate(patient(s.t), &journal{}, s.stack("c"))
			assert.ErrorContains(s.t, err, `so this server lacks "fragment"`)
			assert.ErrorContains(s.t, err, "set Config.MaxMessage above 1 MiB on all members")
			s.base.MaxMessage = 65 << 20
			_, err = group.Replicate(patient(s.t), &journal{}, s.stack("d"))
			assert.ErrorContains(s.t, err, "MaxMessage must be")
		})
	})
}
