package repair_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/internal/transcript"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/hlc"
	"github.com/pilha-go/pilha/layers/memtable"
	"github.com/pilha-go/pilha/layers/mesh"
	"github.com/pilha-go/pilha/layers/partition"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/repair"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/stack"
)

// TestTranscripts plays the files in testdata. Package internal/transcript explains their commands.
func TestTranscripts(t *testing.T) { transcript.Run(t, newCluster) }

// newCluster makes a store with one partition and two holders for it. Beside the usual commands,
// its transcripts have these requests, which must be made at a holder:
//
//	set a KEY VALUE, delete a KEY    change a record
//	get a KEY                        read a record, after comparing it with the other holders
//	table a                          list what a's own table has, without asking anybody
func newCluster(seed uint64) *transcript.Cluster {
	s := sim.New(sim.Config{Seed: seed})
	c := &transcript.Cluster{Sim: s}
	stores := map[*transcript.App]*recordStore{}
	c.Start = func(cmd transcript.Command) (transcript.Process, error) {
		app := c.NewApp(cmd.Name)
		store := &recordStore{app: app, outcomes: map[uint64]string{}}
		stores[app] = store
		return s.Start(cmd.Name, cmd.Seeds,
			memtable.New(),
			tableSpy{store},
			reliable.New(),
			mesh.New(mesh.Config{Name: cmd.Name, Expect: cmd.Expect}),
			hlc.New(),
			repair.New(repair.Config{}),
			partition.New(partition.Config{Partitions: 1, Redundancy: 2}),
			store,
			app,
		)
	}
	c.Requests = map[string]transcript.Request{
		"set":    func(app *transcript.App, args []string) error { return stores[app].set(args) },
		"delete": func(app *transcript.App, args []string) error { return stores[app].remove(args) },
		"get":    func(app *transcript.App, args []string) error { return stores[app].get(args) },
		"table":  func(app *transcript.App, _ []string) error { return stores[app].listTable() },
	}
	return c
}

// A recordStore is the least that a store above the partition layer must be.
type recordStore struct {
	app      *transcript.App
	port     *stack.Port
	clock    layers.Clock
	table    shard.Table
	outcomes map[uint64]string // of the accesses that have run and are not answered, by ticket
}

func (s *recordStore) Attach(p *stack.Port) error {
	s.port = p
	stack.OnUp(p, func(e layers.Clocked) { s.clock = e.Clock })
	stack.OnUp(p, func(e shard.Accessed) {
		if e.Refused {
			s.app.Notef("an access is refused")
			return
		}
		s.app.Notef("%s", s.outcomes[e.Ticket])
	})
	return nil
}

// access runs fn on the table, once the holders agree on the keys in reads.
func (s *recordStore) access(reads []shard.Key, fn func(shard.Table) (outcome string)) {
	ticket := s.app.NextTicket()
	stack.Down(s.port, shard.Access{
		Ticket:     ticket,
		Partitions: []int{0},
		Reads:      reads,
		Run:        func(t shard.Table) { s.outcomes[ticket] = fn(t) },
	})
}

func (s *recordStore) set(args []string) error {
	if len(args) != 2 {
		return errors.New("it needs a key and a value")
	}
	s.put(args[0], []byte(args[1]), "has set "+args[0])
	return nil
}

func (s *recordStore) remove(args []string) error {
	if len(args) != 1 {
		return errors.New("it needs a key")
	}
	s.put(args[0], nil, "has deleted "+args[0])
	return nil
}

// put stores a record under a new stamp. A nil value makes it a tombstone.
func (s *recordStore) put(name string, value []byte, outcome string) {
	key := shard.KeyOf([]byte(name))
	head := shard.Head{Version: shard.Version{Stamp: s.clock.Take(1)}, Size: len(value), Live: value != nil}
	s.access(nil, func(t shard.Table) string {
		t.Put(key, t.Head(key), head, value)
		return outcome
	})
}

func (s *recordStore) get(args []string) error {
	if len(args) != 1 {
		return errors.New("it needs a key")
	}
	key := shard.KeyOf([]byte(args[0]))
	s.access([]shard.Key{key}, func(t shard.Table) string { return "reads " + describeRecord(t, key) })
	return nil
}

func (s *recordStore) listTable() error {
	var records []string
	s.table.Scan(shard.Span{Last: math.MaxUint64}, func(key shard.Key, _ shard.Head) {
		records = append(records, describeRecord(s.table, key))
	})
	slices.Sort(records)
	s.app.Notef("has %v", records)
	return nil
}

func describeRecord(t shard.Table, key shard.Key) string {
	if !t.Head(key).Live {
		return fmt.Sprintf("%s=(tombstone)", key.Name)
	}
	return fmt.Sprintf("%s=%s", key.Name, t.Value(key, nil))
}

// A tableSpy stands right above the table, and gives the store a way to it that passes by repair.
type tableSpy struct{ store *recordStore }

func (spy tableSpy) Attach(p *stack.Port) error {
	stack.OnDown(p, func(job shard.Job) {
		stack.Down(p, shard.Job{Do: func(t shard.Table) {
			spy.store.table = t
			job.Do(t)
		}})
	})
	return nil
}
