package stack

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// A subscription is one type of event in one direction.
type subscription struct {
	direction direction
	event     reflect.Type
}

// A placement is what the declared ends of events show about where a user's layer stands.
type placement struct {
	port *Port
	spec Spec
	// outside are its subscriptions that lie beyond the end of their event.
	outside []subscription
	// dead are those of outside that only another user's layer could feed.
	dead []subscription
}

// checkPlacement refuses a layer that can never see an event, and warns of one that misses some.
func (s *Stack) checkPlacement(layers []Layer) error {
	users := map[*Port]*placement{}
	var inOrder []*placement
	for i, l := range layers {
		if !isStock(l) {
			place := newPlacement(s.ports[i+1], s.specs[i])
			users[place.port] = place
			inOrder = append(inOrder, place)
		}
	}
	for _, place := range inOrder {
		if len(place.dead) == 0 || len(place.spec.Provides) > 0 {
			continue
		}
		feeders := place.feeders(users)
		if place.isInert() && len(feeders) == 0 {
			return fmt.Errorf("%s would never see an event: %s", place.spec.Name, place.explain())
		}
		// A feeder that also subscribes beyond an end shows that the user's layers carry the event on.
		isFed := slices.ContainsFunc(feeders, func(f *placement) bool { return len(f.outside) > 0 })
		if !place.spec.Local && !isFed {
			place.port.log.Warn("no stock layer sends this layer some of the events that it subscribes to",
				"why", place.explain())
		}
	}
	return nil
}

// isStock reports whether a layer is one of Pilha's own. Those say by their Needs where they
// belong, and send no event of their own beyond its declared end. Examples and external tests
// count as a user's code.
func isStock(l Layer) bool {
	t := reflect.TypeOf(l)
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	module := strings.TrimSuffix(reflect.TypeFor[Stack]().PkgPath(), "stack")
	path, inModule := strings.CutPrefix(t.PkgPath(), module)
	return inModule && !strings.HasPrefix(path, "examples/") && !strings.HasSuffix(path, "_test")
}

func newPlacement(p *Port, spec Spec) *placement {
	place := &placement{port: p, spec: spec}
	for _, d := range []direction{down, up} {
		for event := range p.handlers[d] {
			if p.endBefore(event) != nil {
				place.outside = append(place.outside, subscription{d, event})
			}
		}
	}
	// Above a ceiling, a layer still receives what it has itself sent in another process. One that
	// also waits for events from above is taken to relay them, and to send none of its own.
	relays := slices.ContainsFunc(place.outside, func(s subscription) bool { return s.direction == down })
	for _, s := range place.outside {
		if relays || !p.endBefore(s.event).isCeiling(s.event) {
			place.dead = append(place.dead, s)
		}
	}
	return place
}

// isInert reports whether the layer has only dead subscriptions, and nothing else to make it run.
func (place *placement) isInert() bool {
	p := place.port
	subscriptions := len(p.handlers[up]) + len(p.handlers[down])
	actsByItself := p.onStart != nil || p.hasTimer || len(p.tasks) > 0
	return subscriptions > 0 && subscriptions == len(place.dead) && !actsByItself
}

// feeders returns the other user's layers whose events would reach one of the dead subscriptions.
func (place *placement) feeders(users map[*Port]*placement) []*placement {
	var feeders []*placement
	for _, s := range place.dead {
		for _, source := range place.port.towards(s.direction.opposite()) {
			consumes := source.declaresEnd(s.event) && source.handlers[s.direction][s.event] != nil
			if consumes {
				break
			}
			user := users[source]
			if user != nil && !user.isInert() && !source.endsHere(s.direction, s.event) {
				feeders = append(feeders, user)
			}
		}
	}
	return feeders
}

// explain says why the dead subscriptions get no event, and where to move the layer. Of several
// causes, it tells the one for the event whose name comes first.
func (place *placement) explain() string {
	p := place.port
	first := slices.MinFunc(place.dead, func(a, b subscription) int {
		return strings.Compare(a.event.String(), b.event.String())
	}).event
	end := p.endBefore(first)
	var events []reflect.Type
	for _, s := range place.dead {
		if p.endBefore(s.event) == end {
			events = append(events, s.event)
		}
	}
	subscribes := "it subscribes to " + nameEvents(events)

	floor := slices.IndexFunc(p.stack.ports, func(other *Port) bool { return other.isFloor(first) })
	if floor < 0 && end.isCeiling(first) { // A user's transport need not have declared itself.
		takesIt := func(other *Port) bool { return other.handlers[down][first] != nil }
		floor = slices.IndexFunc(p.stack.ports[:end.index], takesIt)
	}
	if floor > p.index {
		return fmt.Sprintf("%s, found only above %[2]s; move it above %[2]s (the first layer is the bottom)",
			subscribes, p.stack.ports[floor].name)
	}
	if floor >= 0 {
		return fmt.Sprintf("%s, found only below %s; move it down to right above %s (the first layer is the bottom)",
			subscribes, end.name, p.stack.ports[floor].name)
	}
	if end.isCeiling(first) {
		return fmt.Sprintf("%s, found only below %[2]s; move it below %[2]s (the first layer is the bottom)",
			subscribes, end.name)
	}
	notCarried := fmt.Sprintf("%s, which %s does not carry; move it to a stack that does", subscribes, end.name)
	carried := slices.DeleteFunc(slices.Clone(end.ends[down]), func(e reflect.Type) bool { return !end.isFloor(e) })
	if len(carried) == 0 {
		return notCarried
	}
	return fmt.Sprintf("%s, or have it work on %s above %s", notCarried, nameEvents(carried), end.name)
}

func nameEvents(events []reflect.Type) string {
	var names []string
	for _, event := range events {
		names = append(names, event.String())
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), " and ")
}
