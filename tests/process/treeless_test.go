//go:build unix

package process

// The scenarios of sections 5.2 and 5.3 of the Treeless thesis, through the Go client.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pilha-go/pilha/apps/kv"
)

func number(n int) []byte { return strconv.AppendInt(nil, int64(n), 10) }

func together(t *testing.T, n int, work func(worker int) error) {
	t.Helper()
	var workers errgroup.Group
	for i := range n {
		workers.Go(func() error { return work(i) })
	}
	require.NoError(t, workers.Wait())
}

// expect reads a key, whose value is nil if it must be missing.
func expect(ctx context.Context, client *kv.Client, key, want []byte) error {
	got, found, err := client.Get(ctx, key)
	if err == nil && (found != (want != nil) || !bytes.Equal(got, want)) {
		err = fmt.Errorf("%q is %.40q (found: %v), and should be %.40q", key, got, found, want)
	}
	return err
}

// The thesis's simple, big messages, complex, consistency and asynchronous tests.
func TestClientsReadWhatTheyHaveWritten(t *testing.T) {
	t.Parallel()
	for _, servers := range []int{1, 3} {
		t.Run(strconv.Itoa(servers), func(t *testing.T) {
			bothTables(t, servers, func(t *testing.T, c kvCluster) {
				var clients []*kv.Client
				for _, mode := range []kv.Buffering{kv.Dynamic, kv.Buffered, kv.NoDelay} {
					clients = append(clients, dialKV(t, kv.ClientConfig{Buffering: mode}, c.servers[int(mode)%servers]))
				}
				var live atomic.Int64
				together(t, 30, func(worker int) error {
					model := make([][]byte, 10)
					err := churn(t.Context(), worker, clients[worker%3], model)
					for i, value := range model {
						err = errors.Join(err, expect(t.Context(), clients[(worker+1)%3], number(100*worker+i), value))
						if value != nil {
							live.Add(1)
						}
					}
					return err
				})
				stored := 0
				for _, s := range c.servers {
					n, _ := strconv.Atoi(s.status()["keys"])
					stored += n
				}
				assert.Equal(t, int(live.Load())*min(servers, 2), stored)
			})
		})
	}
}

func churn(ctx context.Context, worker int, client *kv.Client, model [][]byte) (err error) {
	r := rand.New(rand.NewPCG(uint64(worker), 0))
	for n := 0; n < 200 && err == nil; n++ {
		i := r.IntN(len(model))
		key, value := number(100*worker+i), number(n)
		if worker == 0 && n%10 == 0 {
			value = bytes.Repeat(value[:1], 1<<20)
		}
		switch r.IntN(5) {
		case 0:
			model[i], err = value, client.Set(ctx, key, value)
		case 1:
			model[i], err = value, client.SetAsync(ctx, key, value)
		case 2:
			var found bool
			found, err = client.Del(ctx, key)
			if err == nil && found != (model[i] != nil) {
				err = fmt.Errorf("deleting %s gave %v", key, found)
			}
			model[i] = nil
		default:
			err = expect(ctx, client, key, model[i])
		}
	}
	return errors.Join(err, client.Flush(ctx))
}

func TestAClientGivesUpOnASilentServer(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, false)
	c.bootstrap(1)
	a, key := c.servers[0], []byte("k")
	client := dialKV(t, kv.ClientConfig{Timeout: 3 * time.Second}, a)
	require.NoError(t, client.Set(t.Context(), key, key))
	a.freeze()
	require.NoError(t, client.SetAsync(t.Context(), key, key))
	require.ErrorIs(t, client.Set(t.Context(), key, key), kv.ErrUnknown)
	require.ErrorIs(t, client.Flush(t.Context()), kv.ErrUnknown)
	require.ErrorIs(t, expect(t.Context(), client, key, key), kv.ErrUnavailable)
	a.signal(syscall.SIGCONT)
	await(t, "the client to come back", func() bool { return expect(t.Context(), client, key, key) == nil })
	require.NoError(t, client.Close())
	require.ErrorIs(t, client.Set(t.Context(), key, key), kv.ErrUnavailable)
}

// The thesis's defragmentation test.
func TestSpaceComesBackAfterOverwritesAndDeletes(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, true, "--keep-deleted", "100ms")
	c.bootstrap(1)
	a := c.servers[0]
	client := dialKV(t, kv.ClientConfig{}, a)
	value := make([]byte, 256<<10)
	noise := rand.NewChaCha8([32]byte{})
	const keys = 160
	for range 3 {
		for i := range keys {
			_, _ = noise.Read(value) // it cannot fail
			require.NoError(t, client.SetAsync(t.Context(), number(i), value))
		}
	}
	for i := range keys - 1 {
		_, err := client.Del(t.Context(), number(i))
		require.NoError(t, err)
	}
	await(t, "the tombstones to be purged", func() bool { return a.status()["tombstones"] == "0" })
	defer func() { t.Log("the files:", files(t, a.dir)) }()
	await(t, "the tables to shrink from 120 MiB", func() bool { return tableBytes(t, a.dir) < 20<<20 })
	require.NoError(t, expect(t.Context(), client, number(keys-1), value))
}

// The thesis's basic rebalance, hot rebalance and node revival tests.
func TestKeysFollowTheServersUnderLoad(t *testing.T) {
	t.Parallel()
	inMemoryAndOnDisk(t, func(t *testing.T, durable bool) {
		t.Parallel()
		c := newKVCluster(t, durable)
		a := c.add().start()
		c.settle(a)
		client := dialKV(t, kv.ClientConfig{}, a)
		var next atomic.Int64
		var acked sync.Map
		var writers sync.WaitGroup
		writing, stop := context.WithCancel(t.Context())
		defer writers.Wait()
		defer stop()
		for range 8 {
			writers.Go(func() {
				for ; writing.Err() == nil; time.Sleep(time.Millisecond) {
					if n := int(next.Add(1)); client.Set(writing, number(n), number(n)) == nil {
						acked.Store(n, true)
					}
				}
			})
		}
		progress := func() {
			from := next.Load()
			await(t, "writes to succeed", func() bool {
				n := next.Load() - 20
				_, ok := acked.Load(int(n))
				return ok && n > from+500
			})
		}
		progress()
		b := c.add("--join", a.bind).start()
		c.settle(a, b)
		await(t, "the client to learn of b", func() bool { return len(client.Placements(t.Context())) == 2 })
		a.kill()
		progress()
		a.argv = append(a.argv, "--join", b.bind)
		c.settle(a.start(), b)
		b.kill()
		progress()
		stop()
		writers.Wait()
		acked.Range(func(n, _ any) bool {
			key := []byte(fmt.Sprint(n))
			return assert.NoError(t, expect(t.Context(), client, key, key))
		})
	})
}

func TestAHundredClientsIncrementAHundredTimes(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, false)
	c.bootstrap(3)
	key, each := []byte("counter"), 100
	if raced {
		each = 10
	}
	var clients []*kv.Client
	for i := range 4 {
		clients = append(clients, dialKV(t, kv.ClientConfig{}, c.servers[i%3]))
	}
	require.NoError(t, clients[0].Set(t.Context(), key, number(0)))
	together(t, 100, func(worker int) error {
		client := clients[worker%len(clients)]
		for done := 0; done < each; {
			old, _, err := client.Get(t.Context(), key)
			if err != nil {
				return err
			}
			n, _ := strconv.Atoi(string(old))
			swapped, err := client.CAS(t.Context(), key, old, number(n+1))
			switch {
			case err != nil && !errors.Is(err, kv.ErrUnavailable):
				return err
			case swapped:
				done++
			default:
				time.Sleep(rand.N(40 * time.Millisecond)) // or most of the work is on attempts that fail
			}
		}
		return nil
	})
	require.NoError(t, expect(t.Context(), clients[0], key, number(100*each)))
}

// The thesis's read repair and backwards repair tests.
func TestAServerGetsWhatItMissed(t *testing.T) {
	for name, repair := range map[string]func(t *testing.T, a, b *server){
		"by a read": func(t *testing.T, a, _ *server) {
			await(t, "a to count b as a holder", func() bool {
				return strings.Contains(a.ask("PLACEMENT"), `{"name":"b","state"`)
			})
			require.Equal(t, "new (nil)", a.ask("MGET k gone"))
		},
		"in the background": func(t *testing.T, a, b *server) {
			await(t, "the same records", func() bool { return a.status()["digest"] == b.status()["digest"] })
		},
	} {
		t.Run(name, func(t *testing.T) {
			bothTables(t, 2, func(t *testing.T, c kvCluster) {
				a, b := c.servers[0], c.servers[1]
				require.Equal(t, "OK", a.ask("MSET k old gone old"))
				b.freeze()
				c.settle(a)
				a.client().exchange(t, "SET k new\nDEL gone\n", "OK\n1\n")
				b.signal(syscall.SIGCONT)
				repair(t, a, b)
				a.kill()
				assert.Equal(t, "new (nil)", b.ask("MGET k gone"))
			})
		})
	}
}

func TestKVServersRestartedInTurnLoseNoKey(t *testing.T) {
	bothTables(t, 3, func(t *testing.T, c kvCluster) {
		const each = 2000
		written := 0
		for round, s := range append(c.without(), c.servers...) {
			client := dialKV(t, kv.ClientConfig{}, s)
			for end := written + each; written < end; written++ {
				require.NoError(t, client.SetAsync(t.Context(), number(written), number(written)))
			}
			require.NoError(t, client.Close())
			if round < 3 {
				s.signal(syscall.SIGTERM)
				require.Zero(t, s.wait())
			}
			s.kill()
			s.start().awaitState("serving")
		}
		client := dialKV(t, kv.ClientConfig{}, c.servers...)
		together(t, 100, func(worker int) (err error) {
			for n := worker; n < written && err == nil; n += 100 {
				err = expect(t.Context(), client, number(n), number(n))
			}
			return err
		})
	})
}

func TestAKillOfAllLosesNothingWithSync(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, true, "--sync")
	c.bootstrap(3)
	client := dialKV(t, kv.ClientConfig{}, c.servers...)
	together(t, 500, func(n int) error { return client.Set(t.Context(), number(n), number(n)) })
	for _, s := range c.servers {
		s.signal(syscall.SIGKILL)
	}
	for _, s := range c.servers {
		s.wait()
		s.start()
	}
	c.settle(c.servers...)
	client = dialKV(t, kv.ClientConfig{}, c.servers...)
	together(t, 500, func(n int) error { return expect(t.Context(), client, number(n), number(n)) })
}

// tableBytes leaves out the write-ahead logs, of which a few are kept for reuse.
func tableBytes(t *testing.T, dir string) (total int64) {
	for path, size := range files(t, dir) {
		if filepath.Ext(path) != ".log" {
			total += size
		}
	}
	return total
}

func TestAClientReturnsToAServerThatWasAbsent(t *testing.T) {
	t.Parallel()
	c := newKVCluster(t, true)
	c.bootstrap(2)
	a, b := c.servers[0], c.servers[1]
	client := dialKV(t, kv.ClientConfig{}, a)
	b.kill()
	c.settle(a)
	time.Sleep(1500 * time.Millisecond) // for the client to hear of it; the test cannot fail if it has not
	a.kill()
	b.start()
	await(t, "the client to find b", func() bool { return client.Set(t.Context(), []byte("k"), []byte("v")) == nil })
}
