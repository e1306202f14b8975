package sim

import "time"

// An action is something that the simulation will do at a set time.
type action struct {
	at     time.Duration
	serial uint64 // orders the actions that are due at the same time
	fn     func()
}

// A schedule is a heap of actions, with the earliest first.
type schedule []action

func (s schedule) Len() int      { return len(s) }
func (s schedule) Swap(i, j int) { s[i], s[j] = s[j], s[i] }
func (s *schedule) Push(x any)   { *s = append(*s, x.(action)) }

func (s schedule) Less(i, j int) bool {
	if s[i].at != s[j].at {
		return s[i].at < s[j].at
	}
	return s[i].serial < s[j].serial
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	x := (*s)[last]
	(*s)[last] = action{}
	*s = (*s)[:last]
	return x
}
