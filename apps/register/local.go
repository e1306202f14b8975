package register

import (
	"errors"
	"strconv"
	"sync"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A localState is this replica's contents and status. Only the stack's goroutine changes it, and so
// may read it without the lock. Other goroutines use currentStatus and currentSummary.
type localState struct {
	contents *contents // nil until the process has joined

	mu      sync.Mutex
	summary Summary
	status  view.Status
}

// allocate creates the contents, once the group's settings say how large they are.
func (s *localState) allocate(settings stack.Settings) error {
	if s.contents != nil {
		return nil
	}
	size, err := groupSize(settings)
	if err != nil {
		return err
	}
	s.contents = newContents(size)
	s.publish()
	return nil
}

func groupSize(settings stack.Settings) (int, error) {
	size, err := strconv.Atoi(settings.Get(sizeSetting))
	if err != nil || size < 1 || size > MaxSize {
		return 0, errors.New("the group gives no valid number of registers")
	}
	return size, nil
}

func (s *localState) serving() bool { return s.status.State == view.Serving }

func (s *localState) setStatus(status view.Status) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status = status
}

func (s *localState) currentStatus() view.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

// publish brings the summary up to date with the contents.
func (s *localState) publish() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.summary = Summary{Size: s.contents.size, Applied: s.contents.applied, Digest: s.contents.digest}
}

func (s *localState) currentSummary() Summary {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.summary
}
