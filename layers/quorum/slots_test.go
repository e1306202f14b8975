package quorum

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// activeSlot returns a slot of one vote, in which the given process has voted.
func activeSlot(name string, process uint64) slot {
	b := ballot{Number: 1, Process: process}
	return slot{ID: name, Epoch: epoch{Granted: true, Ballot: b, Holder: name, Weight: 1}, HighestBid: b, Active: true}
}

func vacated(s slot) slot {
	s.Epoch.Vacant = true
	return s
}

func TestTablesConvergeInEitherOrder(t *testing.T) {
	first := activeSlot("a", 1)
	successor := first
	successor.Epoch.Ballot = ballot{Number: 2, Process: 2}
	successor.Inherited = true
	lateBid := vacated(first)
	lateBid.HighestBid = ballot{Number: 3, Process: 3}

	var one, other slotTable
	one.merge(first, successor, lateBid)
	other.merge(lateBid, successor, first)
	assert.Equal(t, one, other)
	assert.Equal(t, successor.Epoch, one.get("a").Epoch, "a bid displaces no holder")
	assert.Equal(t, lateBid.HighestBid, one.get("a").HighestBid)
	assert.False(t, one.merge(first, successor, lateBid))
}

func TestOnlyAWithdrawnReservationGivesItsWeightBack(t *testing.T) {
	reservation := slot{ID: "b", Epoch: epoch{Holder: "b", Weight: 2}}
	var table slotTable
	table.merge(vacated(activeSlot("a", 1)), reservation)
	assert.Equal(t, 3, table.takenWeight())
	assert.Equal(t, "b'", table.unusedSlot("b").ID)

	table.merge(vacated(reservation))
	assert.Equal(t, 1, table.takenWeight())
	assert.Equal(t, "b", table.unusedSlot("b").ID)
}

func TestAnActiveVacancyIsPreferred(t *testing.T) {
	inactive := vacated(activeSlot("a", 1))
	inactive.Active = false
	table := slotTable{inactive, vacated(activeSlot("b", 2)), activeSlot("c", 3)}

	best, _ := table.vacancy(1, nil)
	assert.Equal(t, "b", best.ID)
	best, _ = table.vacancy(1, []string{"b"})
	assert.Equal(t, "a", best.ID)
	_, found := table.vacancy(2, nil)
	assert.False(t, found)
}

func TestARestartVoidsThePredecessorsAnswer(t *testing.T) {
	a, b := activeSlot("a", 1), activeSlot("b", 2)
	v := voters{table: slotTable{a, b}, self: voter{process: 1, position: a.position(), voting: true}}
	answers := []position{b.position()}
	assert.Equal(t, 2, v.weightOf(answers))

	b.Epoch.Ballot = ballot{Number: 2, Process: 9}
	v.table.merge(b)
	assert.Equal(t, 1, v.weightOf(answers))
}
