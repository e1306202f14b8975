// Package memtable keeps a partitioned store's records in memory. It provides
// the table that package repair needs, and runs each job at once.
package memtable

import (
	"github.com/pilha-go/pilha/internal/hashtable"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

type layer struct{ table hashtable.Table }

// New returns the layer.
func New() stack.Layer { return &layer{} }

func (*layer) Spec() stack.Spec {
	return stack.Spec{Name: "memtable", Provides: []stack.Guarantee{shard.Tables}, Local: true}
}

func (l *layer) Attach(p *stack.Port) error {
	stack.OnDown(p, func(j shard.Job) {
		j.Do(&l.table)
		stack.Up(p, shard.Done{})
	})
	p.Gauge("table_bytes", "What the records take up.", func() float64 { return float64(l.table.Size()) })
	return nil
}
