package peers_test

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/layers/gossip"
	"github.com/pilha-go/pilha/layers/peers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/statetransfer"
	"github.com/pilha-go/pilha/layers/transport"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder/raft"
	"github.com/pilha-go/pilha/totalorder/sequencer"
	"github.com/pilha-go/pilha/view"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

// These addresses are only names: nothing dials them.
var addrs = []netip.AddrPort{
	netip.MustParseAddrPort("127.0.0.1:1"),
	netip.MustParseAddrPort("127.0.0.1:2"),
	netip.MustParseAddrPort("127.0.0.1:3"),
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// A cluster is three processes over pipes. Its tests run on synctest's clock.
type cluster struct {
	t       *testing.T
	network *network
	dirs    []string // nil in memory
	pipes   [3]*pipe
}

func eachKindOfCluster(t *testing.T, test func(*cluster)) {
	t.Run("sequencer", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { test(&cluster{t: t, network: newNetwork()}) })
	})
	t.Run("raft", func(t *testing.T) {
		dirs := []string{t.TempDir(), t.TempDir(), t.TempDir()}
		synctest.Test(t, func(t *testing.T) { test(&cluster{t: t, network: newNetwork(), dirs: dirs}) })
	})
}

func (c *cluster) stack(i int) []stack.Layer {
	c.pipes[i] = c.network.newPipe(layers.Bound{Addr: addrs[i]})
	links := []stack.Layer{c.pipes[i], peers.New(peers.Config{Addrs: addrs}), reliable.New()}
	if c.dirs != nil {
		return append(links, disk.New(disk.Config{Dir: c.dirs[i]}), raft.New(raft.Config{Expect: 3}))
	}
	return append(links, vsync.New(vsync.Config{Expect: 3}), sequencer.New(), statetransfer.New())
}

// freeze makes a process silent, with no link failing, until the function that it returns is called.
func (c *cluster) freeze(i int) (thaw func()) {
	thawed := make(chan struct{})
	require.NoError(c.t, c.pipes[i].port.Post(c.t.Context(), func() {
		select {
		case <-thawed:
		case <-c.t.Context().Done():
		}
	}))
	return func() { close(thawed) }
}

// startAll starts the three side by side, since each waits for the others.
func startAll[M io.Closer](c *cluster, start func(context.Context, int) (M, error)) []M {
	members := make([]M, len(addrs))
	errs := make(chan error, len(addrs))
	ctx := patient(c.t)
	for i := range members {
		go func() {
			var err error
			members[i], err = start(ctx, i)
			errs <- err
		}()
	}
	for range members {
		require.NoError(c.t, <-errs)
	}
	c.t.Cleanup(func() {
		for _, m := range members {
			assert.NoError(c.t, m.Close())
		}
	})
	return members
}

func awaitMembers(t *testing.T, want int, of ...interface{ View() view.View }) {
	t.Helper()
	for _, m := range of {
		require.Eventually(t, func() bool { return len(m.View().Members) == want }, time.Minute, 10*time.Millisecond)
	}
}

// A journal is a machine that appends its commands.
type journal struct{ text []byte }

func (j *journal) Apply(command []byte) string {
	j.text = append(j.text, command...)
	return string(j.text)
}

func (j *journal) Snapshot(w io.Writer) error {
	_, err := w.Write(j.text)
	return err
}

func (j *journal) Restore(r io.Reader) (err error) {
	j.text, err = io.ReadAll(r)
	return err
}

func TestReplicasOverAUsersTransportOutliveFaults(t *testing.T) {
	eachKindOfCluster(t, func(c *cluster) {
		t := c.t
		start := func(ctx context.Context, i int) (*group.Replica[string], error) {
			return group.Replicate(ctx, &journal{}, c.stack(i))
		}
		r := startAll(c, start)
		want := ""
		write := func(i int, word string) {
			t.Helper()
			want += word
			got, err := r[i].Do(patient(t), []byte(word))
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
		awaitMembers(t, 3, r[0], r[1], r[2])
		write(0, "first ")

		require.NoError(t, r[0].Close())
		awaitMembers(t, 2, r[1], r[2])
		write(1, "crashed ")
		restarted, err := start(patient(t), 0)
		require.NoError(t, err)
		r[0] = restarted
		write(0, "restarted ")

		thaw := c.freeze(1)
		awaitMembers(t, 2, r[0], r[2])
		write(2, "silent ")
		thaw()
		awaitMembers(t, 3, r[0], r[2], r[1])
		write(1, "heard ")

		c.network.setCut(addrs[2], true)
		awaitMembers(t, 2, r[0], r[1])
		write(0, "cut ")
		c.network.setCut(addrs[2], false)
		awaitMembers(t, 3, r[0], r[1], r[2])
		write(2, "mended")
	})
}

func TestAGroupOverAUsersTransportDeliversAcrossBriefCuts(t *testing.T) {
	eachKindOfCluster(t, func(c *cluster) {
		t := c.t
		g := startAll(c, func(ctx context.Context, i int) (*group.Group, error) { return group.Join(ctx, c.stack(i)) })
		awaitMembers(t, 3, g[0], g[1], g[2])
		for i, sender := range g {
			want := fmt.Sprint("from ", i)
			c.network.setCut(addrs[i], true)
			time.AfterFunc(100*time.Millisecond, func() { c.network.setCut(addrs[i], false) })
			require.NoError(t, sender.Broadcast(patient(t), []byte(want)))
			for _, receiver := range g {
				require.Equal(t, want, nextMessage(t, receiver))
			}
		}
		require.NoError(t, g[0].Leave(patient(t)))
		awaitMembers(t, 2, g[1], g[2])
	})
}

func nextMessage(t *testing.T, g *group.Group) string {
	for {
		e, err := g.Receive(patient(t))
		require.NoError(t, err)
		if e.Kind == group.Message {
			return string(e.Data)
		}
	}
}

func TestItWorksOverTheStockTransport(t *testing.T) {
	join := func(seeds ...netip.AddrPort) *group.Group {
		all := group.Total(group.Config{Bind: "127.0.0.1:0", Group: t.Name(), SuspectAfter: 10 * time.Second})
		all[1] = peers.New(peers.Config{Addrs: seeds})
		g, err := group.Join(patient(t), all)
		require.NoError(t, err)
		t.Cleanup(func() { _ = g.Close() })
		return g
	}
	a := join()
	b := join(a.Self().Addr)
	c := join(b.Self().Addr) // It learns of a from b.
	require.NoError(t, c.Broadcast(patient(t), []byte("hello")))
	assert.Equal(t, "hello", nextMessage(t, a))

	gossiper := group.Config{Bind: "127.0.0.1:0", Group: t.Name(), Seeds: []string{a.Self().Addr.String()}}
	_, err := group.Join(patient(t), group.Total(gossiper))
	var refused *view.RefusedError
	require.ErrorAs(t, err, &refused)
	assert.Contains(t, refused.Reason, "transport peers reliable")
}

func TestWrongStacksAreExplained(t *testing.T) { synctest.Test(t, testWrongStacks) }

func testWrongStacks(t *testing.T) {
	over := func(b layers.Bound, above ...stack.Layer) []stack.Layer {
		return slices.Concat([]stack.Layer{newNetwork().newPipe(b)}, above, []stack.Layer{vsync.New(vsync.Config{})})
	}
	list := func(addrs ...netip.AddrPort) stack.Layer { return peers.New(peers.Config{Addrs: addrs}) }
	good := layers.Bound{Addr: addrs[0]}
	hasty := layers.Bound{Addr: addrs[0], SuspectAfter: 1}
	for want, all := range map[string][]stack.Layer{
		"layers/peers":                     over(good, gossip.New(gossip.Config{}), reliable.New()),
		"move it below reliable":           over(good, reliable.New(), list()),
		"address 2 of the list is not set": over(good, list(addrs[0], netip.AddrPort{}), reliable.New()),
		"more than the limit":              over(good, list(slices.Repeat(addrs, view.MaxMembers)...), reliable.New()),
		"Bound has no Addr":                over(layers.Bound{}, list(), reliable.New()),
		"must be from 250ms":               over(hasty, list(), reliable.New()),
		"unreachable: nothing listens":     over(good, list(addrs[1]), reliable.New()),
	} {
		_, err := group.Join(patient(t), all)
		assert.ErrorContains(t, err, want)
	}
}

func Example() {
	// Any transport will do in place of the stock one.
	g, err := group.Join(context.Background(), []stack.Layer{
		transport.New(transport.Config{Bind: "127.0.0.1:0"}),
		peers.New(peers.Config{}), // With no addresses, the process founds a group.
		reliable.New(),
		vsync.New(vsync.Config{Name: "a"}),
	})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer func() { _ = g.Close() }()
	fmt.Println(g.View().Members[0].Name)
	// Output: a
}
