package mesh

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/view"
)

func (l *layer) onMounted(m layers.Mounted) {
	if l.members.self.Name == "" {
		l.store.earlyMount = &m // onBound will call again
		return
	}
	l.store.earlyMount = nil
	l.store.place = m.Place
	if len(m.Records) > 0 {
		if err := l.restore(m.Records[0]); err != nil {
			l.port.Fail(err)
			return
		}
	}
	l.store.mounted = true
	l.sendHellos()
}

// restore takes up the group that an earlier process has stored.
func (l *layer) restore(r layers.Record) error {
	place := l.store.place
	h, format, err := decodeHead(r, place)
	if err != nil {
		return err
	}
	settings, differences := membership.Agree(l.profile, h.Settings, "in "+place)
	if differences != "" {
		return &view.RefusedError{Reason: differences + "; start the server as it was started before"}
	}
	l.group = group{id: h.Group, settings: level.Mark(settings, level.Of(h.Settings))}
	l.unconfirmed = h.Unconfirmed
	l.admission.waitingFor = membership.Listening
	l.upgrade.stored = format
	l.upgrade.toStore = format

	owner, others := h.Members[0], h.Members[1:]
	if name := l.members.self.Name; lists(others, name) {
		reason := fmt.Sprintf("%s belongs to %s, and %s is another server of its group; "+
			"give this server its own directory, or the name %[2]s", place, owner.Name, name)
		return &view.RefusedError{Reason: reason}
	}
	l.members.restore(h.Members, l.ticks)
	return nil
}

// save stores the group and its member list, if the stack has storage.
func (l *layer) save() {
	if !l.store.durable {
		return
	}
	h := head{
		Group:       l.group.id,
		Settings:    l.group.settings,
		Members:     l.members.entries(),
		Unconfirmed: l.unconfirmed,
	}
	l.store.write(l.port, h, l.upgrade.toStore)
}

// saveIfJoined stores a change, except at a process that has yet to take its place in the group.
func (l *layer) saveIfJoined() {
	if l.joined {
		l.save()
	}
}

func (l *layer) onCommitted(layers.Committed) {
	l.store.committed()
	l.onLevelStored(l.store.format)
	if l.store.dirty {
		l.save()
	}
	l.advanceJoin()
}
