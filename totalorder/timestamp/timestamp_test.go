package timestamp

import (
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/layers/reliable"
	"github.com/pilha-go/pilha/layers/sim"
	"github.com/pilha-go/pilha/layers/vsync"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/totalorder/ordertest"
	"github.com/pilha-go/pilha/view"
)

func TestConformanceWhileNoMessageIsLate(t *testing.T) {
	ordertest.Run(t, func(m *sim.Member) []stack.Layer {
		return []stack.Layer{reliable.New(), vsync.New(vsync.Config{Name: m.Command.Name, Expect: m.Command.Expect}), New(Config{MaxDelay: time.Hour})}
	})
}

// An end stands for the layers below, or for those above.
type end struct {
	provides stack.Guarantee
	port     *stack.Port
	seen     []string
}

func (e *end) Spec() stack.Spec {
	return stack.Spec{Name: e.provides.Provider, Provides: []stack.Guarantee{e.provides}}
}

func (e *end) Attach(p *stack.Port) error {
	e.port = p
	stack.OnDown(p, func(c layers.Cast) { stack.Up(p, layers.Deliver{From: self, Msg: c.Msg}) })
	stack.OnUp(p, func(d totalorder.Deliver) {
		e.seen = append(e.seen, fmt.Sprintf("%s at %d%s", d.Msg.Bytes(), p.Now().Unix(), map[bool]string{true: " again"}[d.Again]))
	})
	stack.OnUp(p, func(r totalorder.Restore) { e.seen = append(e.seen, fmt.Sprint("back to ", r.Position)) })
	return nil
}

type arrival struct {
	from  view.ID
	stamp int64
	quiet bool
}

const i, j, k, self view.ID = 1, 2, 3, 4

// play runs from second 100 to 130 with Max 10 and ε 1, and returns what is delivered.
func play(t *testing.T, arrivals map[int64][]arrival) []string {
	below, above := &end{provides: layers.ViewSynchrony}, &end{provides: totalorder.StateTransfer}
	s, err := stack.NewWith(stack.Options{Logger: slog.New(slog.DiscardHandler)}, below, New(Config{MaxDelay: 10 * time.Second, Epsilon: time.Second}), above)
	require.NoError(t, err)
	d, err := s.Drive(time.Unix(100, 0))
	require.NoError(t, err)
	defer d.Close()
	stack.Up(below.port, view.Installed{View: view.View{Number: 1, Members: []view.Member{{ID: i}, {ID: j}, {ID: k}, {ID: self}}}, Self: view.Member{ID: self}})
	for now := int64(100); now <= 130; now++ {
		for _, a := range arrivals[now] {
			msg, stamp := stack.NewMessage(fmt.Append(nil, a.stamp)), uint64(time.Unix(a.stamp, 0).UnixNano())
			if codec.Push(&msg, kindBatch, stamp, 0, 0, 1, uint64(msg.Len())); a.quiet {
				msg = codec.Header(kindQuiet, stamp)
			}
			stack.Up(below.port, layers.Deliver{From: a.from, Msg: msg})
		}
		for range 3 {
			require.True(t, d.Turn(time.Unix(now, 0)), "%v", s.Err())
		}
	}
	return above.seen
}

func TestTheCoursesExample(t *testing.T) {
	assert.Equal(t, []string{"103 at 114", "105 at 116"}, play(t, map[int64][]arrival{110: {{i, 105, false}}, 112: {{j, 103, false}}}))
}

func TestAMessageLeavesSoonerOnceAllHaveBeenHeardFrom(t *testing.T) {
	assert.Equal(t, []string{"103 at 113", "105 at 115"}, play(t, map[int64][]arrival{
		110: {{i, 105, false}}, 112: {{j, 103, false}}, 113: {{k, 109, true}}, 115: {{j, 110, true}},
	}))
}

func TestALateMessageIsPutInItsPlace(t *testing.T) {
	assert.Equal(t, []string{"103 at 114", "105 at 116", "back to 0", "103 at 122 again", "104 at 122", "105 at 122 again"}, play(t, map[int64][]arrival{
		110: {{i, 105, false}}, 112: {{j, 103, false}}, 120: {{k, 104, false}}, 122: {{j, 120, true}, {k, 121, true}},
	}))
}
