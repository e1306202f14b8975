package group_test

import (
	"context"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/apps/group"
)

// Each member floods the group from several goroutines, and answers each message from its receive loop.
func TestEveryMemberRepliesFromItsReceiveLoopUnderLoad(t *testing.T) {
	const senders, each, size = 2, 100, 32 << 10
	ways := map[string]func(context.Context, *group.Group, group.Event) error{
		"Broadcast": func(ctx context.Context, g *group.Group, _ group.Event) error {
			return g.Broadcast(ctx, numbered(1, size))
		},
		"Send": func(ctx context.Context, g *group.Group, e group.Event) error {
			return g.Send(ctx, e.From.ID, numbered(1, size))
		},
	}
	for name, reply := range ways {
		t.Run(name, func(t *testing.T) {
			eachAlone(t, []string{"total"}, func(s *site) {
				members, ctx := s.join("a", "b", "c"), patient(s.t)
				questions := len(members) * senders * each
				answers := questions
				if name == "Broadcast" {
					answers *= len(members)
				}
				var work sync.WaitGroup
				for _, g := range members {
					for range senders {
						work.Go(func() {
							for range each {
								_, err := g.Submit(ctx, numbered(0, size))
								assert.NoError(s.t, err)
							}
						})
					}
					work.Go(func() {
						for range questions + answers {
							e, err := g.Receive(ctx)
							if err == nil && assert.NotEmpty(s.t, e.Data, "%v", e.Kind) && number(e) == 0 {
								err = reply(ctx, g, e)
							}
							if !assert.NoError(s.t, err) {
								return
							}
						}
					})
				}
				work.Wait()
			})
		})
	}
}
