package optimistic

import (
	"cmp"
	"math/big"
	"slices"
	"time"

	"github.com/pilha-go/pilha/layers"
)

// A Conflict is the writes of one cell that were made without knowledge of each other.
type Conflict struct {
	Key    uint64
	Writes []Write // at least two, the earliest first
	// Sum is the number that the cell would hold if every write so far had added its change.
	Sum int64
}

// A Write is one side of a [Conflict].
type Write struct {
	Site     string
	Priority int
	At       time.Time // by the hybrid clock
	Value    string
}

// A Resolver decides a cell's value after a conflict.
type Resolver struct {
	// Name must be equal on all replicas.
	Name string
	// Resolve must depend on nothing but the conflict. It runs as a handler.
	Resolve func(Conflict) string
}

// Resolvers returns the stock resolvers:
//
//	latest, earliest   by the hybrid clock
//	priority           the site with the highest priority; among equals, the first by name
//	min, max, average  of the values as [layers.Number]; the average is rounded towards zero
//	additive           Sum, which wraps round on overflow: from 2, writes of 4 and 6 give 8
func Resolvers() []Resolver {
	return []Resolver{
		{Name: "latest", Resolve: func(c Conflict) string { return c.Writes[len(c.Writes)-1].Value }},
		{Name: "earliest", Resolve: func(c Conflict) string { return c.Writes[0].Value }},
		{Name: "priority", Resolve: func(c Conflict) string { return slices.MaxFunc(c.Writes, byPriority).Value }},
		{Name: "min", Resolve: func(c Conflict) string { return slices.MinFunc(c.Writes, byNumber).Value }},
		{Name: "max", Resolve: func(c Conflict) string { return slices.MaxFunc(c.Writes, byNumber).Value }},
		{Name: "average", Resolve: average},
		{Name: "additive", Resolve: func(c Conflict) string { return layers.Number(c.Sum) }},
	}
}

// Named returns the stock resolver of that name, or else the zero Resolver.
func Named(name string) Resolver {
	for _, r := range Resolvers() {
		if r.Name == name {
			return r
		}
	}
	return Resolver{}
}

func byNumber(a, b Write) int {
	return cmp.Compare(layers.NumberOf(a.Value), layers.NumberOf(b.Value))
}

// byPriority puts the winner last: the highest priority, then the first name, then the latest write.
func byPriority(a, b Write) int {
	return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(b.Site, a.Site), a.At.Compare(b.At))
}

func average(c Conflict) string {
	var sum big.Int
	for _, w := range c.Writes {
		sum.Add(&sum, big.NewInt(layers.NumberOf(w.Value)))
	}
	count := big.NewInt(int64(len(c.Writes)))
	mean := sum.Quo(&sum, count)
	return layers.Number(mean.Int64())
}
