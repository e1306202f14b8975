//go:build linux

package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

// etcd's clients share one connection to each member, which suits gRPC best.
type etcd struct {
	*processes
	conns []*grpc.ClientConn
	// retryAfter, if set, is when a write is sent again. One that was forwarded to a
	// dead leader would otherwise wait for seconds after the election.
	retryAfter time.Duration
}

func startEtcd(p *processes, retryAfter time.Duration) (*etcd, error) {
	addrs, err := freeAddrs(6)
	if err != nil {
		return nil, err
	}
	s := &etcd{processes: p, retryAfter: retryAfter}
	cluster := fmt.Sprintf("0=http://%s,1=http://%s,2=http://%s", addrs[0], addrs[1], addrs[2])
	for i := range 3 {
		peer, client := "http://"+addrs[i], "http://"+addrs[3+i]
		name := strconv.Itoa(i)
		cmd := p.command("etcd",
			"--name", name, "--data-dir", filepath.Join(p.disk, name), "--initial-cluster", cluster,
			"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
			"--listen-client-urls", client, "--advertise-client-urls", client,
			"--logger", "zap", "--log-level", "error")
		if err := p.start(cmd); err != nil {
			return nil, err
		}
		conn, err := grpc.NewClient(addrs[3+i], grpc.WithTransportCredentials(insecure.NewCredentials()))
		if err != nil {
			return nil, err
		}
		s.conns = append(s.conns, conn)
		p.keep(conn)
	}
	return s, p.await(s.findLeader)
}

func (s *etcd) findLeader() error {
	ctx, cancel := context.WithTimeout(s.ctx, 5*time.Second)
	defer cancel()
	leader := -1
	for i, conn := range s.conns {
		status, err := etcdserverpb.NewMaintenanceClient(conn).Status(ctx, &etcdserverpb.StatusRequest{})
		if err != nil {
			return err
		}
		if status.Leader == status.Header.MemberId {
			leader = i
		}
	}
	if leader < 0 {
		return errors.New("no leader")
	}
	s.conns[0], s.conns[leader] = s.conns[leader], s.conns[0]
	s.started[0], s.started[leader] = s.started[leader], s.started[0]
	return nil
}

func (s *etcd) process(member int) *exec.Cmd { return s.started[member] }

func (s *etcd) state(member int) (state, error) {
	r, err := etcdserverpb.NewMaintenanceClient(s.conns[member]).HashKV(s.ctx, &etcdserverpb.HashKVRequest{})
	return state{int(r.GetHeader().GetRevision()), fmt.Sprint(r.GetHash())}, err
}

func (s *etcd) put(kv etcdserverpb.KVClient, keys int) error {
	request := &etcdserverpb.PutRequest{
		Key:   strconv.AppendInt(nil, int64(rand.IntN(keys)), 10),
		Value: binary.BigEndian.AppendUint64(nil, rand.Uint64()),
	}
	if s.retryAfter == 0 {
		_, err := kv.Put(s.ctx, request)
		return err
	}
	for s.ctx.Err() == nil {
		ctx, cancel := context.WithTimeout(s.ctx, s.retryAfter)
		_, err := kv.Put(ctx, request)
		cancel()
		if err == nil {
			break
		}
	}
	return s.ctx.Err()
}

func (s *etcd) writer(member, keys, depth int) (func() error, error) {
	kv := etcdserverpb.NewKVClient(s.conns[member])
	if depth == 1 {
		return func() error { return s.put(kv, keys) }, nil
	}
	return func() error {
		var calls sync.WaitGroup
		errs := make([]error, depth)
		for i := range errs {
			calls.Go(func() { errs[i] = s.put(kv, keys) })
		}
		calls.Wait()
		return errors.Join(errs...)
	}, nil
}
