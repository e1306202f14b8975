package quorum

import (
	"slices"

	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// vacate frees the seats that the table shows under a name, apart from the one claimed here. No
// other process of that name may be running, so the mesh's roster is no reason to call it: its news
// of a leave may be about an earlier process.
func (l *layer) vacate(name string) {
	for _, s := range slices.Clone(l.seats) {
		if !s.Tenure.Vacant && s.Tenure.Holder == name && (s.ID != l.claimed || name != l.reach.Self.Name) {
			s.Tenure.Vacant = true
			l.put(s)
		}
	}
}

func (l *layer) onShutdown(e stack.Shutdown) {
	l.leaving = true
	l.giveUp()
	l.vacate(l.reach.Self.Name)
	stack.Down(l.port, e)
}

func (l *layer) onForget(e view.Forget) {
	unlisted := slices.Contains(l.unlisted(), e.Name)
	if unlisted || slices.Contains(l.reach.Absent, e.Name) {
		l.vacate(e.Name)
	}
	if unlisted {
		stack.Up(l.port, view.Forgotten{})
	} else {
		stack.Down(l.port, e)
	}
}

// unlisted returns the holders that the mesh has forgotten, or has not heard of yet.
func (l *layer) unlisted() (names []string) {
	for _, s := range l.seats {
		name := s.Tenure.Holder
		if !s.Tenure.Vacant && name != l.reach.Self.Name && !slices.Contains(l.reach.Absent, name) &&
			!slices.ContainsFunc(l.peers, func(p *peer) bool { return p.Name == name }) {
			names = append(names, name)
		}
	}
	return names
}
