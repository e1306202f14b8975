package transcript

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/totalorder"
	"github.com/pilha-go/pilha/view"
)

// An App is the top layer of a process. It makes the requests of a transcript, and notes the
// events that reach it. Its messages are words, and its state is the list of those delivered.
type App struct {
	Name   string
	Port   *stack.Port
	Status view.Status
	// View is zero while the process is in none.
	View view.View
	// Reach is zero unless the stack has a mesh.
	Reach layers.Reach
	// State is the messages that have been delivered or applied, or restored from a snapshot.
	State []string
	// Restored is the state in the latest snapshot that has arrived.
	Restored []string
	// Snapshots counts those that it has taken, and Restores those that have begun to arrive.
	Snapshots, Restores int
	// Congested is set while the layers below ask it to send no more.
	Congested bool
	// MessageSize and SnapshotSize, if set, have messages and snapshots padded to that many bytes.
	MessageSize, SnapshotSize int

	cluster   *Cluster
	member    *member
	restoring []byte // the part of a snapshot that has arrived
	tickets   uint64 // the last one given to a request
}

// Notef adds a line to what the command events prints for this process.
func (a *App) Notef(format string, args ...any) {
	a.member.events = append(a.member.events, fmt.Sprintf(format, args...))
}

// NextTicket returns a number that no request of this process has had.
func (a *App) NextTicket() uint64 {
	a.tickets++
	return a.tickets
}

// Attach subscribes to the events of all contracts. A stack sends only those that it has.
func (a *App) Attach(p *stack.Port) error {
	a.Port = p

	stack.OnUp(p, func(s view.Status) { a.Status = s })
	stack.OnUp(p, func(r layers.Reach) { a.Reach = r })
	stack.OnUp(p, func(c layers.Congestion) { a.Congested = c.Full })
	stack.OnUp(p, a.onInstalled)
	stack.OnUp(p, a.onExcluded)
	stack.OnUp(p, func(e view.Forced) { a.noteAnswer("force", e.Err) })
	stack.OnUp(p, func(e view.Forgotten) { a.noteAnswer("forget", e.Err) })

	stack.OnUp(p, func(e layers.Receive) { a.Notef("receives %s from %s", wordOf(e.Msg), a.nameOf(e.From)) })
	stack.OnUp(p, func(e layers.Deliver) { a.deliver(e.From, e.Msg) })
	stack.OnUp(p, func(e totalorder.Deliver) { a.deliver(e.From, e.Msg) })
	stack.OnDown(p, a.onSnapshot)
	stack.OnUp(p, a.onRestore)
	stack.OnUp(p, func(totalorder.Resumed) { a.Notef("resumes with the state that it has") })

	stack.OnUp(p, a.onAccessed)
	stack.OnUp(p, a.onApply)
	stack.OnUp(p, a.onConfirm)
	stack.OnUp(p, a.onReadable)
	stack.OnUp(p, a.onMastery)
	return nil
}

func (a *App) onInstalled(e view.Installed) {
	a.View = e.View
	for _, m := range e.View.All() {
		a.cluster.names[m.ID] = m.Name
	}
	a.Notef("installs %s", a.cluster.describeView(e.View))
}

func (a *App) onExcluded(view.Excluded) {
	a.View = view.View{}
	a.Notef("learns that it has been excluded")
}

func (a *App) noteAnswer(request string, err error) {
	if err != nil {
		a.Notef("%s is refused", request)
		return
	}
	a.Notef("%s is done", request)
}

func (a *App) deliver(from view.ID, msg stack.Message) {
	word := wordOf(msg)
	a.State = append(a.State, word)
	a.Notef("delivers %s from %s", word, a.nameOf(from))
}

func (a *App) onSnapshot(s totalorder.Snapshot) {
	a.Snapshots++
	s.State = bytes.NewReader(pad(strings.Join(a.State, " "), a.SnapshotSize))
	stack.Down(a.Port, s)
}

func (a *App) onRestore(r totalorder.Restore) {
	if r.First {
		a.Restores++
		a.restoring = nil
	}
	a.restoring = append(a.restoring, r.Data...)
	if r.Last {
		a.Restored = strings.Fields(string(a.restoring))
		a.State = slices.Clone(a.Restored)
		a.restoring = nil
		a.Notef("restores the state %v", a.State)
	}
}

func (a *App) onAccessed(e layers.Accessed) {
	for _, step := range e.Steps {
		verb := "read"
		if step.Write {
			verb = "write"
		}
		if step.Refusal != "" {
			a.Notef("%s of cell %d is refused", verb, step.Key)
		} else {
			a.Notef("%s of cell %d is done: %q", verb, step.Key, step.Value)
		}
	}
}

func (a *App) onApply(e layers.Apply) {
	word := wordOf(e.Msg)
	a.State = append(a.State, word)
	a.Notef("applies %s", word)
}

func (a *App) onConfirm(e layers.Confirm) {
	for range e.Count {
		a.Notef("may answer the writer")
	}
}

func (a *App) onReadable(e layers.Readable) {
	if e.Refused {
		a.Notef("must turn the reader away")
		return
	}
	a.Notef("may answer the reader with %v", a.State)
}

func (a *App) onMastery(e layers.Mastery) {
	if e.Own {
		a.Notef("is the master")
		return
	}
	a.Notef("follows the master %s", e.Master.Name)
}

// nameOf returns the name of a sender. On a mesh, an ID means something to this process only.
func (a *App) nameOf(id view.ID) string {
	for _, peer := range a.Reach.Others {
		if peer.ID == id {
			return peer.Name
		}
	}
	return a.cluster.names[id]
}

// idOf returns the ID under which this process can send to the process of that name.
func (a *App) idOf(name string) (view.ID, bool) {
	peers := a.View.All()
	for _, peer := range a.Reach.Others {
		peers = append(peers, peer.Member)
	}
	for _, peer := range peers {
		if peer.Name == name {
			return peer.ID, true
		}
	}
	return 0, false
}

// namesInReach includes the process's own name, so that processes which reach each other agree.
func (a *App) namesInReach() []string {
	names := []string{a.Name}
	for _, peer := range a.Reach.Others {
		names = append(names, peer.Name)
	}
	slices.Sort(names)
	return names
}

func (a *App) absentNames() []string {
	names := slices.Concat(a.Status.Absent, a.Reach.Absent)
	slices.Sort(names)
	return slices.Compact(names)
}

func (a *App) message(word string) stack.Message { return stack.NewMessage(pad(word, a.MessageSize)) }

func wordOf(msg stack.Message) string { return string(bytes.TrimRight(msg.Bytes(), " ")) }

// pad returns text with as many blanks after it as make size bytes.
func pad(text string, size int) []byte {
	blanks := bytes.Repeat([]byte{' '}, max(0, size-len(text)))
	return append([]byte(text), blanks...)
}

// An Opener stands above a mesh in a stack that has no layer for replication. It does what such a
// layer would do for the mesh: it opens the sessions, and says that the process has caught up.
type Opener struct{ opened bool }

// Attach waits for the process to belong to a group.
func (o *Opener) Attach(p *stack.Port) error {
	stack.OnUp(p, func(r layers.Reach) {
		if !o.opened {
			o.opened = true
			stack.Down(p, layers.Open{})
			stack.Down(p, view.CaughtUp{})
		}
		stack.Up(p, r)
	})
	return nil
}
