package graphcsv

import (
	"fmt"
	"hash/maphash"
	"slices"
	"strconv"
	"strings"

	"github.com/pilha-go/pilha/apps/graph"
)

// A Row is an item, and where it was read.
type Row struct {
	graph.Item
	Place
}

// An Each calls a function with rows, each good until that returns, and stops at an error.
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

// A fingerprint stands for an id, and takes less room. The ids of a graph that fits in memory
// all but certainly differ in these 96 bits.
type fingerprint [3]uint32

type checker struct {
	*Plan
	*Options
	seeds [2]maphash.Seed
	nodes map[fingerprint]struct{} // apart, since every edge looks two up
	edges map[fingerprint]struct{}
	last  map[fingerprint]int // of each run of repeats
}

// Check reads the files, in any order, and returns the first thing wrong with them.
func Check(paths []string, o Options) (*Plan, error) {
	c := checker{
		Plan: &Plan{repeats: map[Place]int{}}, Options: &o, seeds: [...]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
		nodes: map[fingerprint]struct{}{}, edges: map[fingerprint]struct{}{}, last: map[fingerprint]int{},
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

func (c *checker) printOf(id string) fingerprint {
	h := maphash.String(c.seeds[0], id)
	return fingerprint{uint32(h), uint32(h >> 32), uint32(maphash.String(c.seeds[1], id))}
}

// claim reports whether an id was free.
func (c *checker) claim(set map[fingerprint]struct{}, id string) bool {
	p, before := c.printOf(id), len(set)
	if _, node := c.nodes[p]; !node {
		set[p] = struct{}{}
	}
	return len(set) > before
}

func (c *checker) accept(r *Row, free bool) error {
	if err := r.Check(); err != nil {
		_, cause, _ := strings.Cut(err.Error(), ": ")
		return fmt.Errorf("%v: %s", r.Place, cause)
	}
	if !free {
		return fmt.Errorf("%v: the id %.80q is there twice; nodes and edges of all files share one space of ids", r.Place, r.ID)
	}
	return c.Step()
}

func (c *checker) checkNode(r *Row) error {
	c.Nodes++
	return c.accept(r, c.claim(c.nodes, r.ID))
}

func (c *checker) checkEdge(r *Row) error {
	c.Edges++
	unnamed := r.ID == ""
	if unnamed {
		r.ID = idOf(r, 0)
	}
	free := c.claim(c.edges, r.ID)
	if unnamed && !free {
		for first := c.printOf(r.ID); !free; free = c.claim(c.edges, r.ID) {
			c.last[first] = max(c.last[first], 1) + 1
			r.ID, c.repeats[r.Place] = idOf(r, c.last[first]), c.last[first]
		}
	}
	if err := c.accept(r, free); err != nil {
		return err
	}
	for _, end := range [...]string{r.From, r.To} {
		if _, known := c.nodes[c.printOf(end)]; known {
			continue
		}
		if is, err := c.IsNode(end); err != nil {
			return err
		} else if !is {
			return fmt.Errorf("%v: there is no node %.80q, in the files or in the graph", r.Place, end)
		}
		c.nodes[c.printOf(end)] = struct{}{}
	}
	return nil
}

// idOf names an edge that has no id by what it joins, so that an import repeats.
func idOf(r *Row, repeat int) string {
	id := r.From + "-" + r.Type + "-" + r.To
	if repeat > 0 {
		id += "-" + strconv.Itoa(repeat)
	}
	return id
}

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
