// Package reminder paces the warnings of code that runs outside a stack, by the wall clock.
package reminder

import (
	"sync"
	"time"
)

// every is how often a warning is repeated while its cause lasts.
const every = 30 * time.Second

// A Reminder paces one warning that would otherwise fill the log. The zero value is due. It is safe for
// concurrent use.
type Reminder struct {
	mu   sync.Mutex
	last time.Time
}

// Due reports whether it is time for the warning, and if so starts the next interval.
func (r *Reminder) Due() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.last) < every {
		return false
	}
	r.last = time.Now()
	return true
}
