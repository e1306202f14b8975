package raft_test

import (
	"testing"

	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/ordertest"
	"github.com/pilha-go/pilha/totalorder/raft"
)

func TestConformance(t *testing.T) {
	ordertest.Run(t, func(m *sim.Member) []stack.Layer {
		cfg := raft.Config{Name: m.Command.Name, Expect: m.Command.Expect, LogSize: 16 << 10}
		return []stack.Layer{reliable.New(), m.Disk(), raft.New(cfg)}
	})
}
