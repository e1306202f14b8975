package group_test

import (
	"bytes"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// freeAddress returns one on a loopback address of its own, where no other test can take the port.
func freeAddress(t *testing.T, host string) string {
	l, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		t.Skipf("this system has no loopback address %s", host)
	}
	defer func() { _ = l.Close() }()
	return l.Addr().String()
}

func TestFoundersJoinInOneViewOfAll(t *testing.T) {
	each(t, ordered, func(s *site) {
		host := map[string]string{"total": "127.0.18.1", "durable": "127.0.18.2"}[s.kind]
		s.seeds = []string{freeAddress(s.t, host)}
		s.base.Expect = 3
		members := make([]*group.Group, 3)
		var work sync.WaitGroup
		for i, name := range []string{"a", "b", "c"} {
			s.base.Bind = ""
			if i == 0 {
				s.base.Bind = s.seeds[0]
			}
			all := s.stack(name)
			work.Go(func() {
				g, err := group.Join(patient(s.t), all)
				if assert.NoError(s.t, err) {
					members[i] = g
					s.t.Cleanup(func() { _ = g.Close() })
					assert.NoError(s.t, g.Broadcast(patient(s.t), numbered(i, 0)))
				}
			})
		}
		work.Wait()
		require.NotContains(s.t, members, (*group.Group)(nil))
		for _, g := range members {
			require.Len(s.t, s.next(g).View.Members, 3)
			assert.ElementsMatch(s.t, []int{0, 1, 2}, []int{s.nextNumber(g), s.nextNumber(g), s.nextNumber(g)})
		}
	})
}

func TestStatusDoneAndErrFollowTheProcess(t *testing.T) {
	each(t, []string{"total"}, func(s *site) {
		g := s.join("a")[0]
		assert.Equal(s.t, view.Serving, g.Status().State)
		assert.Equal(s.t, g.View(), g.Status().View)
		select {
		case <-g.Done():
			assert.Fail(s.t, "it runs")
		default:
		}
		leading, err := g.Lead(patient(s.t))
		require.NoError(s.t, err)

		require.NoError(s.t, g.Leave(patient(s.t)))
		<-g.Done()
		assert.NoError(s.t, g.Err())
		assert.NotEqual(s.t, view.Serving, g.Status().State)
		assert.Error(s.t, leading.Err())
		_, err = g.Lead(patient(s.t))
		assert.ErrorIs(s.t, err, stack.ErrStopped)
	})
}

func TestEachLogRecordNamesTheMemberAndTheGroup(t *testing.T) {
	for _, name := range []string{"a", ""} {
		var log bytes.Buffer
		logger := slog.New(slog.NewJSONHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
		cfg := group.Config{Name: name, Bind: "127.0.0.1:0", Group: "logged", Logger: logger}
		g, err := group.Join(patient(t), group.Total(cfg))
		require.NoError(t, err)
		self := g.Self()
		require.NoError(t, g.Close())

		var record struct {
			Self  string
			Group string `json:"group_name"`
		}
		for line := range bytes.Lines(log.Bytes()) {
			record.Self = ""
			record.Group = ""
			require.NoError(t, json.Unmarshal(line, &record))
			assert.NotEmpty(t, record.Self)
			assert.Equal(t, "logged", record.Group)
		}
		assert.Contains(t, log.String(), `"view":"view 1: `+self.Name)
		assert.Contains(t, log.String(), `"now":"serving"`)
		assert.Equal(t, self.Name, record.Self, "an unnamed member is known by its address")
	}
}

// A slowLoader takes until it is released to restore its state.
type slowLoader struct {
	journal
	loading, release chan struct{}
}

func (s *slowLoader) Restore(io.Reader) error {
	close(s.loading)
	<-s.release
	return nil
}

func TestAStartDoesNotWaitLongForAVoterThatIsLoading(t *testing.T) {
	each(t, []string{"durable"}, func(s *site) {
		s.replicate("a")
		b, c := s.replicate("b"), s.replicate("c")
		require.NoError(s.t, b.Leave(patient(s.t)))
		require.NoError(s.t, c.Leave(patient(s.t)))
		s.seeds = s.seeds[:1]

		slow := &slowLoader{loading: make(chan struct{}), release: make(chan struct{})}
		all := s.stack("b")
		var starting sync.WaitGroup
		starting.Go(func() {
			r, err := group.Replicate(patient(s.t), slow, all)
			if assert.NoError(s.t, err) {
				assert.NoError(s.t, r.Close())
			}
		})
		<-slow.loading
		assert.Len(s.t, s.replicate("c").View().Members, 2)
		close(slow.release)
		starting.Wait()
	})
}

// A relay passes datagrams on, as a layer that encrypts them would.
type relay struct{}

func (relay) Attach(p *stack.Port) error {
	stack.OnUp(p, func(d layers.Datagram) { stack.Up(p, d) })
	stack.OnDown(p, func(d layers.Datagram) { stack.Down(p, d) })
	return nil
}

func TestALayerForDatagramsAboveReliableEarnsAWarning(t *testing.T) {
	for place, isWarned := range map[int]bool{1: false, 3: true} {
		var log bytes.Buffer
		cfg := group.Config{Bind: "127.0.0.1:0", Group: "relayed", Logger: slog.New(slog.NewTextHandler(&log, nil))}
		s, err := stack.New(slices.Insert(group.FIFO(cfg), place, stack.Layer(relay{}))...)
		require.NoError(t, err)
		require.NoError(t, s.Start())
		require.NoError(t, s.Close())
		assert.Equal(t, isWarned, strings.Contains(log.String(), "misses most of the traffic"), "at %d", place)
	}
}
