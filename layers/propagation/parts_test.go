package propagation

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

type attachFunc func(*stack.Port)

func (f attachFunc) Attach(p *stack.Port) error {
	f(p)
	return nil
}

// host gives a part a port. The function that it returns runs a turn, and returns what the part
// has sent since the last.
func host(t *testing.T, part attachFunc) (turn func() []string) {
	var sent []string
	below := attachFunc(func(p *stack.Port) {
		stack.OnDown(p, func(totalorder.Broadcast) { sent = append(sent, "barrier") })
		stack.OnDown(p, func(s layers.Send) { sent = append(sent, fmt.Sprint("ack to ", uint64(s.To))) })
	})
	above := attachFunc(func(p *stack.Port) {
		stack.OnUp(p, func(e layers.Readable) { sent = append(sent, fmt.Sprintf("%+v", e)) })
		stack.OnUp(p, func(e layers.Confirm) { sent = append(sent, fmt.Sprint("confirm ", e.Count)) })
	})
	s, err := stack.New(below, part, above)
	require.NoError(t, err)
	driver, err := s.Drive(time.Unix(1, 0))
	require.NoError(t, err)
	t.Cleanup(func() { driver.Close() })
	return func() []string {
		sent = nil
		driver.Turn(time.Unix(1, 0))
		return sent
	}
}

func TestABarrierAnswersOnlyTheQueriesThatCameBeforeIt(t *testing.T) {
	r := readers{useBarrier: true, serving: true}
	turn := host(t, func(p *stack.Port) { r.port = p })

	r.onQuery(layers.Query{Ticket: 1})
	r.onQuery(layers.Query{Ticket: 2})
	assert.Equal(t, []string{"barrier"}, turn())
	r.onBarrier()
	assert.ElementsMatch(t, []string{"{Ticket:1 Refused:false}", "barrier"}, turn())
	r.setServing(false)
	assert.Equal(t, []string{"{Ticket:2 Refused:true}"}, turn())
}

func TestAnUpdateIsConfirmedOnceEveryMemberHasAcknowledgedItOrLeft(t *testing.T) {
	var w writers
	turn := host(t, func(p *stack.Port) { w.attach(p, true) })
	members := []view.Member{{ID: 1}, {ID: 2}, {ID: 3}}
	w.setView(view.View{Members: members}, 1)
	assert.Equal(t, []string{"ack to 2", "ack to 3"}, turn())

	w.setPosition(7)
	w.appliedOwn()
	w.onAck(2, 7)
	w.onAck(3, 6)
	assert.Empty(t, turn())

	w.setView(view.View{Members: members[:2]}, 1)
	w.onAck(2, 7)
	assert.ElementsMatch(t, []string{"ack to 2", "confirm 1"}, turn())
}
