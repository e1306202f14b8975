package stack

import (
	"reflect"
	"slices"
)

// NoneBelow declares that events of type E go no further down than this layer: it consumes those
// that come down, and no layer below it sends one. It may be called only in Attach.
//
// [New] uses such declarations to refuse a layer that stands where it can never see an event. The
// package comment has the rules.
func NoneBelow[E any](p *Port) { p.declareEnd(down, reflect.TypeFor[E]()) }

// NoneAbove declares that this layer's events of type E go no further up. The layers above it see
// only those that they send themselves, until one of them declares [NoneBelow]. It may be called
// only in Attach.
//
// A layer that declares both says that it does not carry events of type E at all.
func NoneAbove[E any](p *Port) { p.declareEnd(up, reflect.TypeFor[E]()) }

func (p *Port) declareEnd(d direction, event reflect.Type) {
	if p.stack.attached {
		panic("declared the end of an event outside Attach")
	}
	p.ends[d] = append(p.ends[d], event)
}

// endsHere reports whether the layer has declared that an event goes no further in a direction.
func (p *Port) endsHere(d direction, event reflect.Type) bool {
	return slices.Contains(p.ends[d], event)
}

func (p *Port) declaresEnd(event reflect.Type) bool {
	return p.endsHere(up, event) || p.endsHere(down, event)
}

// isFloor reports whether an event travels between this layer and those above it, and no lower.
func (p *Port) isFloor(event reflect.Type) bool {
	return p.endsHere(down, event) && !p.endsHere(up, event)
}

// isCeiling reports whether an event travels between this layer and those below it, and no higher.
func (p *Port) isCeiling(event reflect.Type) bool {
	return p.endsHere(up, event) && !p.endsHere(down, event)
}

// towards returns the ports that lie in a direction from this one, the nearest first.
func (p *Port) towards(d direction) []*Port {
	if d == up {
		return p.stack.ports[p.index+1:]
	}
	below := slices.Clone(p.stack.ports[:p.index])
	slices.Reverse(below)
	return below
}

// endBefore returns the layer whose declaration puts this one outside an event's span, or nil.
func (p *Port) endBefore(event reflect.Type) *Port {
	if p.declaresEnd(event) {
		return nil
	}
	// The nearest declaration below decides. Only if there is none does the nearest above.
	for _, d := range []direction{down, up} {
		for _, other := range p.towards(d) {
			if other.endsHere(d.opposite(), event) {
				return other
			}
			if other.declaresEnd(event) {
				return nil
			}
		}
	}
	return nil
}

func (d direction) opposite() direction {
	if d == up {
		return down
	}
	return up
}
