package repair

import (
	"encoding/binary"
	"slices"
	"sort"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
)

// A take is a copy, at the receiver. It is dropped if the receiver stops taking writes for
// the partition.
type take struct {
	ticket    uint64
	partition int

	// These belong to the jobs.
	slice shard.Span
	index index
	ready bool
}

func (l *layer) onStep(from *peer, ticket uint64, msg stack.Message) {
	var partition, step uint64
	ok := codec.Pop(&msg, &partition, &step) && partition < uint64(len(l.place.Parts)) && l.place.Mine(int(partition)).Writable()
	if ok && step == stepBegin {
		from.taking = &take{ticket: ticket, partition: int(partition)}
	}
	k := from.taking
	if !ok || k == nil || k.ticket != ticket {
		l.send(from.ID, nil, kindStepped, ticket, 0)
		return
	}
	var answer []byte
	var fresh int
	l.do(func(g *ledger) {
		switch step {
		case stepBegin:
			answer = binary.AppendUvarint(nil, uint64(g.accounts[k.partition].live+g.accounts[k.partition].dead))
		case stepCompare:
			answer = k.compare(g, &codec.Reader{Rest: msg.Bytes()})
		case stepRecords:
			foreign := func(r record) bool { return shard.PartitionOf(r.Hash, len(g.accounts)) != k.partition }
			fresh = g.merge(slices.DeleteFunc(readRecords(msg.Bytes()), foreign))
		case stepEnd:
			g.Sync() // the donor may let go
		}
	}, func() {
		l.copied.Add(uint64(fresh))
		if l.send(from.ID, answer, kindStepped, ticket, codec.Flag(from.taking == k)); step == stepEnd && from.taking == k {
			from.taking = nil
		}
	})
}

func (k *take) compare(g *ledger, in *codec.Reader) (verdicts []byte) {
	whole := shard.SpanOf(k.partition, len(g.accounts))
	span := shard.Span{First: in.Uint64(), Last: in.Uint64()}
	if span.First < whole.First || span.Last > whole.Last || span.First > span.Last {
		return nil
	}
	if !k.ready || span != k.slice {
		k.slice, k.index, k.ready = span, g.index(span), true
	}
	for in.More() {
		newest, oldest, sum := in.Uint64(), in.Uint64(), in.Uint64()
		first := sort.Search(len(k.index), func(i int) bool { return k.index[i].stamp <= newest })
		end := sort.Search(len(k.index), func(i int) bool { return k.index[i].stamp < oldest })
		switch {
		case first >= end:
			verdicts = append(verdicts, missing)
		case k.index.sum(first, end) == sum:
			verdicts = append(verdicts, same)
		default:
			verdicts = append(verdicts, different)
		}
	}
	return verdicts
}
