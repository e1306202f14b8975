package group_test

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"net"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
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
			layers := s.stack(name)
			work.Go(func() {
				g, err := group.Join(patient(s.t), layers)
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
		assert.Equal(t, self.Name, record.Self, "an unnamed member is known by its address")
	}
}
