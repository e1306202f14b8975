// Hashicorp is a member of the benchmark: hashicorp/raft with its log in memory, its
// largest appends, batched proposals and a batching state machine. Only its leader
// can send.
package main

import (
	"bytes"
	"errors"
	"io"
	"math"
	"time"

	"github.com/hashicorp/raft"

	"github.com/pilha-go/pilha/bench/member"
)

const inFlight = 2000 // more is slower

type system struct{ *raft.Raft }

func main() { member.Main(start) }

func start(c member.Config, sequence *member.Sequence) (member.System, error) {
	cfg := raft.DefaultConfig()
	cfg.LocalID = raft.ServerID(c.Addrs[c.Index])
	cfg.LogOutput = io.Discard
	cfg.MaxAppendEntries = 1024
	cfg.BatchApplyCh = true
	cfg.SnapshotThreshold = math.MaxUint64
	cfg.LeaderLeaseTimeout = cfg.HeartbeatTimeout // so that a busy machine does not unseat the leader
	links, err := raft.NewTCPTransport(c.Addrs[c.Index], nil, 8, 10*time.Second, io.Discard)
	if err != nil {
		return nil, err
	}
	store := raft.NewInmemStore()
	r, err := raft.NewRaft(cfg, machine{sequence}, store, store, raft.NewDiscardSnapshotStore(), links)
	if err != nil {
		return nil, err
	}
	if c.Index == 0 {
		var all raft.Configuration
		for _, addr := range c.Addrs {
			all.Servers = append(all.Servers, raft.Server{ID: raft.ServerID(addr), Address: raft.ServerAddress(addr)})
		}
		err = r.BootstrapCluster(all).Error()
	}
	for err == nil && r.AppliedIndex() < 2 { // the configuration, and the leader's first entry
		time.Sleep(10 * time.Millisecond) // the benchmark bounds the wait
	}
	return system{r}, err
}

func (s system) Leads() bool { return s.State() == raft.Leader }

func (s system) Flood(next func() []byte) error {
	pending, failed := make(chan raft.ApplyFuture, inFlight), make(chan error)
	go func() {
		var first error
		for f := range pending {
			if err := f.Error(); first == nil {
				first = err
			}
		}
		failed <- first
	}()
	for msg := next(); msg != nil; msg = next() {
		pending <- s.Apply(bytes.Clone(msg), 0)
	}
	close(pending)
	return <-failed
}

func (s system) Send(msg []byte) error { return s.Apply(bytes.Clone(msg), 0).Error() }

type machine struct{ sequence *member.Sequence }

func (m machine) Apply(entry *raft.Log) any {
	if entry.Type == raft.LogCommand {
		m.sequence.Deliver(entry.Data)
	}
	return nil
}

func (m machine) ApplyBatch(entries []*raft.Log) []any {
	for _, entry := range entries {
		m.Apply(entry)
	}
	return make([]any, len(entries))
}

func (machine) Snapshot() (raft.FSMSnapshot, error) { return nil, errors.ErrUnsupported }

func (machine) Restore(io.ReadCloser) error { return errors.ErrUnsupported }
