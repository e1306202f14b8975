package raft

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A forgetter carries out an operator's FORGET, which removes a server from the group for good. The
// request goes to the leader in this process's reports. It also stops a server that has been removed.
type forgetter struct {
	*environment
	store   *store
	cluster *cluster
	status  *status

	target  serverID // zero unless a FORGET waits for its answer
	askedAt int
}

func (f *forgetter) onForget(e view.Forget) {
	target, err := f.findTarget(e.Name)
	if err != nil {
		stack.Up(f.port, view.Forgotten{Err: err})
		return
	}
	f.target = target
	f.askedAt = f.now
	f.tasks.review.Schedule()
}

// findTarget returns the server of that name, or why it cannot be forgotten now.
func (f *forgetter) findTarget(name string) (serverID, error) {
	if f.target != 0 {
		return 0, errors.New("another server is being forgotten")
	}
	if !f.status.isServing() {
		const reason = "only a server that is serving can forget another; without a majority, use FORCE"
		return 0, errors.New(membership.Explain(reason, f.cluster.explainAbsences()))
	}
	named := slices.DeleteFunc(slices.Clone(f.cluster.config.Servers), func(s server) bool { return s.Name != name })
	if len(named) == 0 {
		return 0, fmt.Errorf("%w named %q", view.ErrNoSuchServer, name)
	}
	// Of two with one name, as after a change of addresses, the one without an incarnation is meant.
	meant := slices.MinFunc(named, func(a, b server) int { return cmp.Compare(a.Incarnation, b.Incarnation) })
	return meant.ID, f.cluster.checkRemoval(meant.ID)
}

// review answers the FORGET once the removal is stored here, or its time is up.
func (f *forgetter) review() {
	if f.target == 0 {
		return
	}
	isRemoved := !f.cluster.config.lists(f.target) && !f.cluster.storedConfig.lists(f.target)
	if isRemoved {
		f.answer(nil)
	} else if f.since(f.askedAt) >= f.timeouts.Request {
		f.answer(view.ErrUndecided)
	}
}

func (f *forgetter) answer(err error) {
	f.target = 0
	stack.Up(f.port, view.Forgotten{Err: err})
}

// stopOnceUnneeded stops a server that a configuration has removed, for good: it must not come back while
// the others are down, and be forced. It first waits until a majority of the rest has stored that
// configuration. Until then they might restart under the one before, and need its vote.
func (f *forgetter) stopOnceUnneeded(config *configuration) {
	hasStoredIt := func(s *server) bool {
		h := f.cluster.peers.helloOf(s.ID)
		return h != nil && h.hasState() && h.Config.Version >= config.Version
	}
	if !config.quorum(hasStoredIt) {
		return
	}
	if f.target == f.self.server {
		f.answer(nil)
	}
	if !f.store.meta.Forgotten {
		f.store.meta.Forgotten = true
		f.store.commitWithMetadata(layers.Commit{}, func() { f.port.Fail(forgottenError(f.store.disk.place)) })
	}
}

func forgottenError(place string) error {
	const reason = "this server has been forgotten, or another has taken its name; to join as a new one, move %s away"
	return &view.RefusedError{Forgotten: true, Reason: fmt.Sprintf(reason, place)}
}
