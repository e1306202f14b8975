package layers

import "encoding/binary"

// Cells are small values under numbered keys. The layer that replicates them also keeps them,
// and each is empty at first.

// MaxCell bounds the value of a cell.
const MaxCell = 4 << 10

// Access travels down with steps on cells, and is answered by one [Accessed]. Its steps on one key
// take effect in order. One access may overtake another, except that accesses which write take
// effect in order.
//
// The application sends an Access only once it has joined, and must bound how many are under way.
type Access struct {
	Ticket uint64
	Steps  []Step
}

// A Step reads a cell, unless it has Write or Change.
type Step struct {
	Key uint64
	// Value is what to write and, afterwards, what the cell held after the step.
	Value string
	Write bool
	// Change, for [LocalCells], makes the new value from the old, or declines to.
	Change func(old string) (value string, ok bool)
	// Refusal says afterwards why the step was not taken. It never will be.
	Refusal string
}

// Accessed travels up with the steps of an [Access], filled in.
type Accessed Access

// Changed travels up when this process's own copies of some cells have changed.
type Changed struct {
	Cells []Cell
	// Writes is roughly how many writes this process's cells reflect. It is equal on replicas
	// that have converged.
	Writes uint64
}

// A Cell is a key and its value.
type Cell struct {
	Key   uint64
	Value string
}

// Number returns the value of a cell that holds n.
func Number(n int64) string {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], uint64(n))
	return string(b[:])
}

// NumberOf undoes [Number]. It is zero for any other value.
func NumberOf(value string) int64 {
	if len(value) != 8 {
		return 0
	}
	return int64(binary.BigEndian.Uint64([]byte(value)))
}
