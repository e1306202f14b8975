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
		membership := vsync.New(vsync.Config{Name: m.Command.Name, Expect: m.Command.Expect})
		return []stack.Layer{reliable.New(), membership, New(Config{MaxDelay: time.Hour})}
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
		line := fmt.Sprintf("%s at %d", d.Msg.Bytes(), p.Now().Unix())
		if d.Again {
			line += " again"
		}
		e.seen = append(e.seen, line)
	})
	stack.OnUp(p, func(r totalorder.Restore) { e.seen = append(e.seen, fmt.Sprint("back to ", r.Position)) })
	return nil
}

// An arrival is a cast from another member. Its timestamp is in seconds.
type arrival struct {
	from      view.ID
	stamp     int64
	heartbeat bool
}

// message encodes the arrival. A batch holds one message, which is its timestamp as text.
func (a arrival) message() stack.Message {
	stamp := uint64(time.Unix(a.stamp, 0).UnixNano())
	if a.heartbeat {
		return codec.Header(kindHeartbeat, stamp)
	}
	const viewStart, first, count = 0, 0, 1
	msg := stack.NewMessage(fmt.Append(nil, a.stamp))
	codec.Push(&msg, kindBatch, stamp, viewStart, first, count, uint64(msg.Len()))
	return msg
}

const i, j, k, self view.ID = 1, 2, 3, 4

// play runs from second 100 to 130 with Max 10 and ε 1, and returns what is delivered.
func play(t *testing.T, arrivals map[int64][]arrival) []string {
	below, above := &end{provides: layers.ViewSynchrony}, &end{provides: totalorder.StateTransfer}
	order := New(Config{MaxDelay: 10 * time.Second, Epsilon: time.Second})
	s, err := stack.NewWith(stack.Options{Logger: slog.New(slog.DiscardHandler)}, below, order, above)
	require.NoError(t, err)
	d, err := s.Drive(time.Unix(100, 0))
	require.NoError(t, err)
	defer d.Close()
	members := []view.Member{{ID: i}, {ID: j}, {ID: k}, {ID: self}}
	stack.Up(below.port, view.Installed{View: view.View{Number: 1, Members: members}, Self: view.Member{ID: self}})
	for now := int64(100); now <= 130; now++ {
		for _, a := range arrivals[now] {
			stack.Up(below.port, layers.Deliver{From: a.from, Msg: a.message()})
		}
		for range 3 {
			require.True(t, d.Turn(time.Unix(now, 0)), "%v", s.Err())
		}
	}
	return above.seen
}

func TestTheCoursesExample(t *testing.T) {
	seen := play(t, map[int64][]arrival{
		110: {{from: i, stamp: 105}},
		112: {{from: j, stamp: 103}},
	})
	assert.Equal(t, []string{"103 at 114", "105 at 116"}, seen)
}

func TestAMessageLeavesSoonerOnceAllHaveBeenHeardFrom(t *testing.T) {
	seen := play(t, map[int64][]arrival{
		110: {{from: i, stamp: 105}},
		112: {{from: j, stamp: 103}},
		113: {{from: k, stamp: 109, heartbeat: true}},
		115: {{from: j, stamp: 110, heartbeat: true}},
	})
	assert.Equal(t, []string{"103 at 113", "105 at 115"}, seen)
}

func TestALateMessageIsPutInItsPlace(t *testing.T) {
	seen := play(t, map[int64][]arrival{
		110: {{from: i, stamp: 105}},
		112: {{from: j, stamp: 103}},
		120: {{from: k, stamp: 104}},
		122: {{from: j, stamp: 120, heartbeat: true}, {from: k, stamp: 121, heartbeat: true}},
	})
	want := []string{"103 at 114", "105 at 116", "back to 0", "103 at 122 again", "104 at 122", "105 at 122 again"}
	assert.Equal(t, want, seen)
}
