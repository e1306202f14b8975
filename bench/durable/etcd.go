//go:build unix

package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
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
	conns []*grpc.ClientConn // the leader's first
}

func startEtcd(p *processes) (system, error) {
	addrs, err := freeAddrs(6)
	if err != nil {
		return nil, err
	}
	s := &etcd{processes: p}
	cluster := fmt.Sprintf("0=http://%s,1=http://%s,2=http://%s", addrs[0], addrs[1], addrs[2])
	for i := range 3 {
		peer, client := "http://"+addrs[i], "http://"+addrs[3+i]
		if err := p.start("etcd", "--name", strconv.Itoa(i), "--data-dir", filepath.Join(p.dir, strconv.Itoa(i)), "--initial-cluster", cluster,
			"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--listen-client-urls", client, "--advertise-client-urls", client,
			"--logger", "zap", "--log-level", "error"); err != nil {
			return nil, err
		}
		conn, err := grpc.NewClient(addrs[3+i], grpc.WithTransportCredentials(insecure.NewCredentials()))
		if err != nil {
			return nil, err
		}
		s.conns, p.open = append(s.conns, conn), append(p.open, conn)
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
	return nil
}

func (s *etcd) count() (int, error) {
	r, err := etcdserverpb.NewKVClient(s.conns[2]).Range(s.ctx, &etcdserverpb.RangeRequest{Key: []byte("0")})
	return int(r.GetHeader().GetRevision()), err
}

func (s *etcd) writer(member, depth int) (func() error, error) {
	kv := etcdserverpb.NewKVClient(s.conns[member])
	put := func() error {
		_, err := kv.Put(s.ctx, &etcdserverpb.PutRequest{
			Key: strconv.AppendInt(nil, rand.Int64N(keys), 10), Value: binary.BigEndian.AppendUint64(nil, rand.Uint64()),
		})
		return err
	}
	if depth == 1 {
		return put, nil
	}
	return func() error {
		var calls sync.WaitGroup
		errs := make([]error, depth)
		for i := range errs {
			calls.Go(func() { errs[i] = put() })
		}
		calls.Wait()
		return errors.Join(errs...)
	}, nil
}
