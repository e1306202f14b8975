package layers_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// A mirror returns each Send as a Receive, after two messages that no layer has sent.
type mirror struct{}

func (mirror) Attach(p *stack.Port) error {
	stack.OnDown(p, func(s layers.Send) {
		stack.Up(p, layers.Receive{From: s.To})
		stack.Up(p, layers.Receive{From: s.To, Msg: stack.NewMessage([]byte("unknown kind"))})
		stack.Up(p, layers.Receive{From: s.To, Msg: s.Msg})
	})
	return nil
}

// A talker sends its word once, and keeps what it receives.
type talker struct {
	word string
	got  []string
}

func (l *talker) Attach(p *stack.Port) error {
	send := layers.PrivateSends(p, func(r layers.Receive) { l.got = append(l.got, string(r.Msg.Bytes())) })
	p.OnStart(func() error {
		send(7, stack.NewMessage([]byte(l.word)))
		return nil
	})
	return nil
}

func TestEachLayerReceivesOnlyItsOwnSends(t *testing.T) {
	low, middle, high := &talker{word: "low"}, &talker{word: ""}, &talker{word: "high"}
	s, err := stack.New(mirror{}, low, middle, high)
	require.NoError(t, err)
	now := time.Unix(1, 0)
	driver, err := s.Drive(now)
	require.NoError(t, err)
	defer driver.Close()
	require.True(t, driver.Turn(now))
	for _, l := range []*talker{low, middle, high} {
		assert.Equal(t, []string{l.word}, l.got)
	}
}
