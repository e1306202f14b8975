// Dragonboat is a member of the benchmark: one shard of dragonboat v4, with its Tan
// log on a file system in memory, a batching state machine and no snapshots.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"time"

	"github.com/lni/dragonboat/v4"
	"github.com/lni/dragonboat/v4/config"
	"github.com/lni/dragonboat/v4/plugin/tan"
	sm "github.com/lni/dragonboat/v4/statemachine"

	"github.com/pilha-go/pilha/bench/member"
)

const (
	shard    = 1
	inFlight = 2000 // it refuses more than 2048
	timeout  = time.Minute
)

type system struct {
	*dragonboat.NodeHost
	replica uint64
}

func main() {
	log.SetOutput(io.Discard) // its logger is the standard one
	member.Main(start)
}

func start(c member.Config, sequence *member.Sequence) (member.System, error) {
	host, err := dragonboat.NewNodeHost(config.NodeHostConfig{
		NodeHostDir: c.Dir, RaftAddress: c.Addrs[c.Index], RTTMillisecond: 100,
		Expert: config.ExpertConfig{LogDBFactory: tan.Factory},
	})
	if err != nil {
		return nil, err
	}
	s, all := system{host, uint64(c.Index + 1)}, map[uint64]dragonboat.Target{}
	for i, addr := range c.Addrs {
		all[uint64(i+1)] = addr
	}
	newMachine := func(_, _ uint64) sm.IConcurrentStateMachine { return machine{sequence} }
	err = host.StartConcurrentReplica(all, false, newMachine, config.Config{
		ShardID:      shard,
		ReplicaID:    s.replica,
		HeartbeatRTT: 1,
		ElectionRTT:  15,
		CheckQuorum:  true,
		PreVote:      true,
	})
	for err == nil && !s.serves() {
		time.Sleep(10 * time.Millisecond) // the benchmark bounds the wait
	}
	return s, err
}

func (s system) serves() bool {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, err := s.SyncRead(ctx, shard, nil)
	return err == nil
}

func (s system) Leads() bool {
	leader, _, known, err := s.GetLeaderID(shard)
	return err == nil && known && leader == s.replica
}

func (s system) Flood(next func() []byte) error {
	pending, failed := make(chan *dragonboat.RequestState, inFlight), make(chan error)
	go func() {
		var first error
		for request := range pending {
			if result := <-request.AppliedC(); first == nil && !result.Completed() {
				first = fmt.Errorf("a proposal was not applied: %+v", result)
			}
			request.Release()
		}
		failed <- first
	}()
	session := s.GetNoOPSession(shard)
	for msg := next(); msg != nil; msg = next() {
		request, err := s.Propose(session, msg, timeout)
		if err != nil {
			return err
		}
		pending <- request
	}
	close(pending)
	return <-failed
}

func (s system) Send(msg []byte) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	_, err := s.SyncPropose(ctx, s.GetNoOPSession(shard), msg)
	return err
}

type machine struct{ sequence *member.Sequence }

func (m machine) Update(entries []sm.Entry) ([]sm.Entry, error) {
	for i := range entries {
		m.sequence.Deliver(entries[i].Cmd)
	}
	return entries, nil
}

func (machine) Lookup(any) (any, error) { return nil, nil }

func (machine) PrepareSnapshot() (any, error) { return nil, errors.ErrUnsupported }

func (machine) SaveSnapshot(any, io.Writer, sm.ISnapshotFileCollection, <-chan struct{}) error {
	return errors.ErrUnsupported
}

func (machine) RecoverFromSnapshot(io.Reader, []sm.SnapshotFile, <-chan struct{}) error {
	return errors.ErrUnsupported
}

func (machine) Close() error { return nil }
