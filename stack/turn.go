package stack

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"
)

// A PanicError is what stops a stack when one of its layers panics.
type PanicError struct {
	Layer string
	Event string // the event's type, or what else the layer was running
	Value string // what it panicked with
	Trace []byte
}

func (e *PanicError) Error() string {
	return fmt.Sprintf("%s panicked in %s: %s", e.Layer, e.Event, e.Value)
}

func panicError(where dispatcher, value any) *PanicError {
	layer, event := where.describe()
	return &PanicError{Layer: layer, Event: event, Value: fmt.Sprint(value), Trace: debug.Stack()}
}

// guard runs one of a layer's life-cycle hooks.
func (s *Stack) guard(p *Port, what string, hook func() error) (err error) {
	defer func() {
		if v := recover(); v != nil {
			err = panicError(&callback{port: p, what: what}, v)
		}
	}()
	if err := hook(); err != nil {
		return fmt.Errorf("%s: %w", p.name, err)
	}
	return nil
}

func (s *Stack) start(now time.Time) error {
	if !s.claimed.CompareAndSwap(false, true) {
		return errors.New("a stack starts only once; create another")
	}
	s.now = now
	for _, p := range s.ports {
		if p.onStart != nil {
			if err := s.guard(p, "OnStart", p.onStart); err != nil {
				s.failure = err
				s.finish()
				return err
			}
		}
		s.started++
	}
	return nil
}

// maxInboxTime is how long a turn may go on taking one layer's posted functions.
// Input from the network, timers and tasks must not wait behind a busy
// application, or the process and its peers would take each other for dead.
const maxInboxTime = 20 * time.Millisecond

// turn handles what waits in the inboxes, then the timers that are due, then the
// scheduled tasks. What arrives meanwhile waits for the next turn, so that a
// steady flow of one kind of work cannot starve the others. Realtime says that
// now comes from the wall clock. By a Driver's clock a turn takes no time, so
// maxInboxTime does not apply.
func (s *Stack) turn(now time.Time, realtime bool) {
	defer func() {
		if v := recover(); v != nil {
			s.failure = panicError(s.running, v)
		}
	}()
	s.now = now
	s.drain()
	// The top end's inbox holds the Shutdown, which follows all that was posted before it.
	shutdown := len(s.top().inbox) > 0
	for _, p := range slices.Backward(s.ports[:s.top().index]) {
		if len(p.inbox) == 0 {
			continue
		}
		tookAll := s.takePosted(p, realtime)
		if !tookAll {
			shutdown = false
		}
	}
	if shutdown {
		s.takePosted(s.top(), realtime)
	}
	s.fireTimers()
	for _, t := range s.tasks {
		if t.scheduled {
			t.scheduled = false
			s.scheduled--
			s.run(&t.callback)
		}
	}
}

// takePosted runs the functions that wait in a port's inbox. It reports whether there was time for
// all.
func (s *Stack) takePosted(p *Port, realtime bool) bool {
	began := time.Now()
	for n := len(p.inbox); n > 0; n-- {
		s.posted = callback{p, "a posted function", <-p.inbox}
		s.run(&s.posted)
		if realtime && n > 1 && time.Since(began) >= maxInboxTime {
			return false
		}
	}
	s.posted = callback{}
	return true
}

// run runs a callback, and then the handlers of all the events that it causes.
func (s *Stack) run(c *callback) {
	if s.failure == nil {
		s.running = c
		c.fn()
		s.drain()
	}
}

// due returns when the stack next needs a turn, if nothing more is posted.
func (s *Stack) due() (time.Time, bool) {
	hasPosted := func(p *Port) bool { return len(p.inbox) > 0 }
	if s.scheduled > 0 || slices.ContainsFunc(s.ports, hasPosted) {
		return s.now, true
	}
	if len(s.timers) > 0 {
		return s.timers[0].due, true
	}
	return time.Time{}, false
}

// finish stops the layers that have started, top layer first.
func (s *Stack) finish() {
	cause := s.failure
	s.cause.Store(&cause)
	close(s.stopping)
	for _, p := range slices.Backward(s.ports[:s.started]) {
		if p.onStop == nil {
			continue
		}
		err := s.guard(p, "OnStop", func() error { p.onStop(); return nil })
		if err != nil && s.Err() == nil {
			s.cause.Store(&err)
		}
	}
	close(s.done)
}
