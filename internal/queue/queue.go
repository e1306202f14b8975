// Package queue provides the first-in, first-out queue of the layers.
package queue

// A Queue is a ring that grows as needed; its user bounds it. The zero value
// is empty.
type Queue[T any] struct {
	ring []T // its length is zero or a power of two
	head int
	n    int
}

// keep is the largest ring that an empty queue holds on to.
const keep = 1024

// Len returns the number of items.
func (q *Queue[T]) Len() int { return q.n }

// At returns the item that has i older ones before it. The pointer is good
// until the next Push or Pop.
func (q *Queue[T]) At(i int) *T {
	if i < 0 || i >= q.n {
		panic("queue: index out of range")
	}
	return &q.ring[(q.head+i)&(len(q.ring)-1)]
}

// Push adds v at the back.
func (q *Queue[T]) Push(v T) {
	if q.n == len(q.ring) {
		grown := make([]T, max(4, 2*q.n))
		copied := copy(grown, q.ring[q.head:])
		copy(grown[copied:], q.ring[:q.head])
		q.ring, q.head = grown, 0
	}
	q.n++
	*q.At(q.n - 1) = v
}

// Pop removes and returns the oldest item.
func (q *Queue[T]) Pop() T {
	var zero T
	slot := q.At(0)
	v := *slot
	*slot = zero
	q.head = (q.head + 1) & (len(q.ring) - 1)
	q.n--
	if q.n == 0 && len(q.ring) > keep {
		*q = Queue[T]{}
	}
	return v
}
