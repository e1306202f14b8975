package mesh

import (
	"fmt"
	"slices"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// format is the latest version of the record, which docs/storage.md describes. A record has the
// version of the highest feature level that its server has stored.
const format = level.Latest

// A head is the one record that the layer stores, after the format.
type head struct {
	Group    view.GroupID
	Settings stack.Settings
	Roster   []entry // this server's entry first
	Stranger bool
}

type store struct {
	durable, mounted bool
	early            *layers.Mounted // it waits until the process has its name
	place            string
	unstored         bool // the group itself is
	writing, dirty   bool
}

func (l *layer) onMounted(m layers.Mounted) {
	if l.self.Name == "" {
		l.early = &m
		return
	}
	l.place, l.early = m.Place, nil
	if len(m.Records) > 0 {
		if err := l.load(m.Records[0]); err != nil {
			l.port.Fail(err)
			return
		}
	}
	l.mounted = true
	l.greetAround()
}

func (l *layer) load(r layers.Record) error {
	if r.Key != membership.MeshKey {
		return membership.OtherFamily(l.place)
	}
	msg := stack.NewMessage(r.Value)
	version, _ := msg.Pop()
	if version > format {
		return fmt.Errorf("%s has format %d, and this program reads up to %d; run the version that wrote it, or a later one", l.place, version, format)
	}
	h, err := codec.Decode[head](msg)
	if err != nil || h.Group == 0 || len(h.Roster) == 0 {
		return &layers.DamagedError{Place: l.place, Detail: "its list of servers cannot be read"}
	}
	settings, differences := membership.Agree(l.profile, h.Settings, "in "+l.place)
	if differences != "" {
		return &view.RefusedError{Reason: differences + "; start the server as it was started before"}
	}
	l.group, l.settings = h.Group, level.Mark(settings, level.Of(h.Settings))
	l.stranger, l.waitingFor = h.Stranger, membership.Listening
	l.stored = max(int(version), level.First)
	l.toStore = l.stored
	former := h.Roster[0]
	if slices.ContainsFunc(h.Roster[1:], func(e entry) bool { return e.Name == l.self.Name && !e.Gone }) {
		return &view.RefusedError{Reason: fmt.Sprintf("%s belongs to %s, and %s is another server of its group; give this server its own directory, or the name %[2]s", l.place, former.Name, l.self.Name)}
	}
	for _, e := range h.Roster {
		if e.Name == l.self.Name {
			l.self.Version = e.Version + 1
		} else if e.valid() {
			l.adopt(e)
		}
	}
	if former.Gone = true; former.Name != l.self.Name { // its state goes on under the new name
		l.adopt(former)
	}
	return nil
}

// save stores the roster, once the process has taken its place.
func (l *layer) save() {
	if l.admitted {
		l.write()
	}
}

func (l *layer) write() {
	if l.dirty = l.writing; !l.durable || l.writing {
		return
	}
	l.writing, l.storing = true, l.toStore
	msg := codec.Encode(head{l.group, l.settings, l.entries(), l.stranger})
	msg.Push(uint64(l.storing))
	stack.Down(l.port, layers.Commit{Put: []layers.Record{{Key: membership.MeshKey, Value: msg.Bytes()}}})
}

func (l *layer) onCommitted(layers.Committed) {
	l.onLevelStored(l.storing)
	if l.writing, l.unstored = false, false; l.dirty {
		l.write()
	}
	l.seek()
}
