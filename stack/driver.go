package stack

import "time"

// A Driver runs a stack on the caller's goroutine and by the caller's clock.
// It is what a simulator uses in place of Start, Shutdown and Close.
type Driver struct{ s *Stack }

// Drive starts the layers at the given time, which must not be zero. No
// handler runs until [Driver.Turn].
func (s *Stack) Drive(now time.Time) (*Driver, error) {
	if err := s.start(now); err != nil {
		return nil, err
	}
	return &Driver{s}, nil
}

// Turn handles what has been posted, the timers due by now, and the scheduled
// tasks. It reports whether the stack still runs.
func (d *Driver) Turn(now time.Time) bool {
	if d.stopped() {
		return false
	}
	d.s.turn(now, false)
	if d.s.failure != nil {
		d.s.finish()
	}
	return d.s.failure == nil
}

// Due returns when the stack next needs a turn, if ever.
func (d *Driver) Due() (time.Time, bool) { return d.s.due() }

// Buffers returns the buffers whose limits the layers have stated.
func (d *Driver) Buffers() []Buffer { return d.s.buffers }

// Shutdown begins a clean stop, which goes on in the following turns.
func (d *Driver) Shutdown() { d.s.leave() }

// Close stops the stack at once.
func (d *Driver) Close() {
	if !d.stopped() {
		d.s.failure = ErrStopped
		d.s.finish()
	}
}

func (d *Driver) stopped() bool {
	select {
	case <-d.s.done:
		return true
	default:
		return false
	}
}
