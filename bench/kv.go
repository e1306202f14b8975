//go:build linux

package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pilha-go/pilha/apps/kv"
)

// A kvTrial is the Treeless thesis's run of redis-benchmark.
type kvTrial struct {
	name          string
	servers, keys int
	scale         int // of the requests, so that they reach most of the keys
}

var (
	oneServer    = kvTrial{"one", 1, redisKeys, 5}
	oneOnDisk    = kvTrial{"one", 1, redisKeys, 1}
	threeServers = kvTrial{"three", 3, redisKeys, 5}
	tenfold      = kvTrial{"tenfold", 1, 10 * redisKeys, 15}
)

func (t kvTrial) figure(what, unit string) figure {
	return figure{fmt.Sprintf("Key-value, %d keys, %d servers: %s", t.keys, t.servers, what), unit}
}

func (t kvTrial) sets() figure   { return t.figure("SET", "requests/s") }
func (t kvTrial) gets() figure   { return t.figure("GET", "requests/s") }
func (t kvTrial) memory() figure { return t.figure("a server's peak memory", "MiB") }

func kvEntries() (entries []entry) {
	add := func(t kvTrial, rounds int, system string, flags ...string) {
		needs := []string{"kvserver", "redis-benchmark"}
		entries = append(entries, entry{"kv/" + t.name, system, needs, rounds, func(p *processes, note noter) error {
			s, err := startServers(p, "kvserver", t.servers, system != pilha, flags...)
			if err == nil {
				err = t.run(p, s.listen[0], s.servers, note)
			}
			if err != nil {
				return err
			}
			return s.replicated(t)
		}})
	}
	addRedis := func(t kvTrial, rounds int) {
		run := func(p *processes, note noter) error {
			addrs, err := startRedis(p, 1)
			if err != nil {
				return err
			}
			return t.run(p, addrs[0], p.started, note)
		}
		entries = append(entries, entry{"kv/" + t.name, "Redis", redisPrograms, rounds, run})
	}
	add(oneServer, 0, pilha)
	addRedis(oneServer, 0)
	add(oneOnDisk, 1, pilhaOnDisk)
	add(oneOnDisk, 1, pilhaOnDisk+" --sync", "--sync")
	add(threeServers, 3, pilha)
	add(tenfold, 1, pilha)
	addRedis(tenfold, 1)
	for mode, name := range []string{kv.Dynamic: "dynamic", kv.Buffered: "buffered", kv.NoDelay: "no delay"} {
		run := func(p *processes, note noter) error { return benchmarkClient(p, kv.Buffering(mode), note) }
		entries = append(entries, entry{"kv/client", name, []string{"kvserver"}, 3, run})
	}
	return append(entries, entry{"kv/large", pilhaOnDisk, []string{"kvserver"}, 1, benchmarkLargeStore})
}

func (t kvTrial) run(p *processes, addr string, servers []*exec.Cmd, note noter) error {
	args := []string{"-r", strconv.Itoa(t.keys), "-n", strconv.Itoa(t.scale * redisRequests()), "-d", "4", "-t"}
	err := p.redisBenchmark(addr, t.sets(), note, append(args, "set")...)
	if err == nil {
		err = p.redisBenchmark(addr, t.gets(), note, append(args, "get")...)
	}
	if err != nil {
		return err
	}
	most, err := mostMemory("VmHWM", servers...)
	note(t.memory(), most)
	return err
}

// replicated checks that each write has reached as many servers as it should have.
func (s *cluster) replicated(t kvTrial) error {
	applied := 0
	for i := range s.servers {
		state, err := s.state(i)
		if err != nil {
			return err
		}
		applied += state.writes
	}
	if want := 2 * t.scale * redisRequests() * min(t.servers, 2); applied != want {
		return fmt.Errorf("the servers should have made %d changes, and have made %d", want, applied)
	}
	return nil
}

const clientKeys = 100_000

// benchmarkClient has one Go client call three servers.
func benchmarkClient(p *processes, mode kv.Buffering, note noter) error {
	s, err := startServers(p, "kvserver", 3, false)
	if err != nil {
		return err
	}
	client, err := kv.Dial(p.ctx, kv.ClientConfig{Addrs: s.listen[:1], Buffering: mode})
	if err != nil {
		return err
	}
	p.keep(client)
	ctx := context.WithoutCancel(p.ctx)
	get := func(key []byte) error {
		value, found, err := client.Get(ctx, key)
		if found && !bytes.Equal(value, key) {
			return fmt.Errorf("%q holds %q", key, value)
		}
		return err
	}
	set := func(key []byte) error { return client.Set(ctx, key, key) }
	for _, trial := range []struct {
		name    string
		callers int
		call    func(key []byte) error
	}{
		{"Set, 1000 callers", 1000, set},
		{"Get, 1000 callers", 1000, get},
		{"SetAsync, one caller", 1, func(key []byte) error { return client.SetAsync(ctx, key, key) }},
		{"Set, one at a time", 1, set},
	} {
		var calls atomic.Int64
		var over atomic.Bool
		var callers errgroup.Group
		began := time.Now()
		time.AfterFunc(*duration, func() { over.Store(true) })
		for range trial.callers {
			callers.Go(func() (err error) {
				key := make([]byte, 0, 8)
				for err == nil && !over.Load() {
					err = trial.call(strconv.AppendInt(key, rand.Int64N(clientKeys), 10))
					calls.Add(1)
				}
				return err
			})
		}
		if err := errors.Join(callers.Wait(), client.Flush(ctx)); err != nil {
			return err
		}
		if took := time.Since(began); strings.HasSuffix(trial.name, "at a time") {
			note(figure{"Go client: " + trial.name, "µs"}, float64(took.Microseconds())/float64(calls.Load()))
		} else {
			note(figure{"Go client: " + trial.name, "calls/s"}, float64(calls.Load())/took.Seconds())
		}
	}
	return nil
}

// benchmarkLargeStore gives one server many times its memory in values that do not compress,
// and reads some back.
func benchmarkLargeStore(p *processes, note noter) error {
	const keys, size, readers, reads = 1 << 20, 4 << 10, 64, 1000
	valueOf := func(key int) []byte {
		var seed [32]byte
		binary.LittleEndian.PutUint64(seed[:], uint64(key))
		value := make([]byte, size)
		_, _ = rand.NewChaCha8(seed).Read(value) // it cannot fail
		return value
	}
	s, err := startServers(p, "kvserver", 1, true)
	if err != nil {
		return err
	}
	client, err := kv.Dial(p.ctx, kv.ClientConfig{Addrs: s.listen})
	if err != nil {
		return err
	}
	p.keep(client)
	began := time.Now()
	for key := 0; key < keys && err == nil; key++ {
		err = client.SetAsync(p.ctx, []byte(strconv.Itoa(key)), valueOf(key))
	}
	err = errors.Join(err, client.Flush(p.ctx))
	if err != nil {
		return err
	}
	note(figure{"4 GiB in values of 4 KiB: writing", "MiB/s"}, keys*size>>20/time.Since(began).Seconds())
	began = time.Now()
	var callers errgroup.Group
	for range readers {
		callers.Go(func() error {
			for range reads {
				key := rand.IntN(keys)
				value, _, err := client.Get(p.ctx, []byte(strconv.Itoa(key)))
				if err != nil || !bytes.Equal(value, valueOf(key)) {
					return errors.Join(fmt.Errorf("key %d has not kept its value", key), err)
				}
			}
			return nil
		})
	}
	if err := callers.Wait(); err != nil {
		return err
	}
	note(figure{"4 GiB in values of 4 KiB: Get", "calls/s"}, readers*reads/time.Since(began).Seconds())
	most, err := mostMemory("VmHWM", s.servers...)
	note(figure{"4 GiB in values of 4 KiB: peak memory", "MiB"}, most)
	return err
}
