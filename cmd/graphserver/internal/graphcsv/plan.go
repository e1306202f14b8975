package graphcsv

import (
	"fmt"
	"hash/maphash"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/pilha-go/pilha/apps/graph"
	"github.com/pilha-go/pilha/internal/keymap"
)

// A Row is an item, and where it was read.
type Row struct {
	graph.Item
	Place
}

// An Each calls a function with rows, each valid until the function returns, and stops at an error.
type Each func(func(*Row) error) error

// Options are the surroundings of an import.
type Options struct {
	Encoding string       // of files that are not Unicode, if it is not windows-1252
	Notice   func(string) // is told of a guess
	Step     func() error // is called for each row
	// IsNode is asked about an end of an edge that is in none of the files.
	IsNode func(id string) (bool, error)
}

// A Plan is files that have been found to make a graph.
type Plan struct {
	Nodes, Edges int
	files        []*file
	// repeats number the edges without an id that are like an earlier one, from 2.
	repeats map[Place]int
}

// A fingerprint stands for an id, and takes less room. The ids of a graph that fits in
// memory all but certainly differ in these 126 bits.
type fingerprint struct{ key, rest uint64 }

// What an id has been found to name. It is kept in the low bits of a fingerprint's rest.
const (
	nothing = iota
	aNode
	anEdge
	kindBits = 3
)

type checker struct {
	*Plan
	*Options
	seeds      [2]maphash.Seed
	seen       keymap.Map          // from a fingerprint's key to its rest, and what it names
	lastRepeat map[fingerprint]int // the highest number given to a repeat of each edge without an id
}

// Check reads the files, in any order, and returns the first thing wrong with them.
func Check(paths []string, o Options) (*Plan, error) {
	c := checker{
		Plan:       &Plan{repeats: map[Place]int{}},
		Options:    &o,
		seeds:      [...]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
		lastRepeat: map[fingerprint]int{},
	}
	for i, path := range paths {
		if slices.Contains(paths[:i], path) {
			return nil, fmt.Errorf("%s is named twice", path)
		}
		f, err := open(path, &o)
		if err != nil {
			return nil, err
		}
		c.files = append(c.files, f)
	}
	if err := c.each(false, c.checkNode); err != nil {
		return nil, err
	}
	return c.Plan, c.each(true, c.checkEdge)
}

func (c *checker) fingerprintOf(id string) fingerprint {
	return fingerprint{maphash.String(c.seeds[0], id), maphash.String(c.seeds[1], id) &^ kindBits}
}

// claim returns what an id names so far. If that is nothing, it names kind from now on.
func (c *checker) claim(id fingerprint, kind uint64) uint64 {
	for ; ; id.key++ { // after a collision of keys, try the next
		found := c.seen.Get(id.key)
		switch {
		case found == 0:
			c.seen.Set(id.key, id.rest|kind)
			return nothing
		case found&^kindBits == id.rest:
			return found & kindBits
		}
	}
}

// accept checks a row's item. free says whether its id was unused.
func (c *checker) accept(r *Row, free bool) error {
	if err := r.Check(); err != nil {
		_, cause, _ := strings.Cut(err.Error(), ": ")
		return fmt.Errorf("%v: %s", r.Place, cause)
	}
	if !free {
		return fmt.Errorf("%v: the id %.80q is there twice; nodes and edges of all files share one space of ids",
			r.Place, r.ID)
	}
	return c.Step()
}

func (c *checker) checkNode(r *Row) error {
	c.Nodes++
	free := c.claim(c.fingerprintOf(r.ID), aNode) == nothing
	return c.accept(r, free)
}

func (c *checker) checkEdge(r *Row) error {
	c.Edges++
	unnamed := r.ID == ""
	if unnamed {
		r.ID = idOf(r, 0)
	}
	id := c.fingerprintOf(r.ID)
	from := c.fingerprintOf(r.From)
	to := c.fingerprintOf(r.To)
	// Touching the three entries together lets their cache misses overlap.
	runtime.KeepAlive(c.seen.Peek(id.key) + c.seen.Peek(from.key) + c.seen.Peek(to.key))
	free := c.claim(id, anEdge) == nothing
	for unnamed && !free {
		repeat := max(c.lastRepeat[id], 1) + 1
		c.lastRepeat[id] = repeat
		c.repeats[r.Place] = repeat
		r.ID = idOf(r, repeat)
		free = c.claim(c.fingerprintOf(r.ID), anEdge) == nothing
	}
	if err := c.accept(r, free); err != nil {
		return err
	}
	if err := c.checkEnd(r, r.From, from); err != nil {
		return err
	}
	return c.checkEnd(r, r.To, to)
}

// checkEnd makes sure that an end of an edge is a node, in the files or in the graph.
func (c *checker) checkEnd(r *Row, end string, id fingerprint) (err error) {
	kind := c.claim(id, aNode)
	isNode := kind == aNode
	if kind == nothing {
		isNode, err = c.IsNode(end)
	}
	if err == nil && !isNode {
		err = fmt.Errorf("%v: there is no node %.80q, in the files or in the graph", r.Place, end)
	}
	return err
}

// idOf names an edge that has no id by what it joins, so that each import gives it the same id.
func idOf(r *Row, repeat int) string {
	id := r.From + "-" + r.Type + "-" + r.To
	if repeat > 0 {
		id += "-" + strconv.Itoa(repeat)
	}
	return id
}

// each calls fn with the rows of all files of edges, or of all files of nodes.
func (p *Plan) each(edges bool, fn func(*Row) error) error {
	for _, f := range p.files {
		if f.edges == edges {
			if err := f.eachRow(fn); err != nil {
				return err
			}
		}
	}
	return nil
}

// EachNode is an [Each].
func (p *Plan) EachNode(fn func(*Row) error) error { return p.each(false, fn) }

// EachEdge is an [Each].
func (p *Plan) EachEdge(fn func(*Row) error) error {
	return p.each(true, func(r *Row) error {
		if r.ID == "" {
			r.ID = idOf(r, p.repeats[r.Place])
		}
		return fn(r)
	})
}
