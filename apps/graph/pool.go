package graph

// A handle is a place in a pool.
type handle uint32

const pageSize = 4096

// A pool hands out places for values, which never move.
type pool[T link | version] struct {
	pages []*[pageSize]T
	used  handle // no later place has been handed out
	free  []handle
}

func (p *pool[T]) at(h handle) *T { return &p.pages[h/pageSize][h%pageSize] }

// take returns a place that holds the zero value.
func (p *pool[T]) take() handle {
	if n := len(p.free); n > 0 {
		h := p.free[n-1]
		p.free = p.free[:n-1]
		return h
	}
	if p.used%pageSize == 0 {
		p.pages = append(p.pages, new([pageSize]T))
	}
	p.used++
	return p.used - 1
}

func (p *pool[T]) release(h handle) {
	var zero T
	*p.at(h) = zero
	p.free = append(p.free, h)
}
