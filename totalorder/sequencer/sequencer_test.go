package sequencer_test

import (
	"testing"

	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/ordertest"
	"github.com/pilha-go/pilha/totalorder/sequencer"
)

func TestConformance(t *testing.T) {
	ordertest.Run(t, func(m *sim.Member) []stack.Layer {
		membership := vsync.New(vsync.Config{Name: m.Command.Name, Expect: m.Command.Expect})
		return []stack.Layer{reliable.New(), membership, sequencer.New()}
	})
}
