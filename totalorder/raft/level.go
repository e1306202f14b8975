package raft

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

// The feature level is part of the roster, and rises in two steps. Once every server supports a
// higher level, the leader has each of them store it, after which an earlier release refuses that
// storage. Once all have, the leader proposes the roster. So no server of the group can come back
// as a release that would vote, or lead, without understanding the log.

// commonLevels returns the highest level that all servers support, and the highest that all have
// stored. A server that has not reported lately might come back as any release. Those that only
// ask to be listed have nothing to store yet.
func (l *layer) commonLevels() (supported, stored int) {
	supported, stored = l.supported, l.supported
	for _, r := range l.lead.reports {
		supported = min(supported, r.Supports.Level())
	}
	mayJoin := func(g *greeting) bool { return g.Group == 0 || g.Group == l.group || l.roster.forkOf(g.Group) != nil }
	for _, g := range l.sightings(mayJoin) {
		supported = min(supported, g.Supports.Level())
	}
	for _, s := range l.roster.Servers {
		r := l.lead.reports[s.Identity]
		if r == nil {
			return level.First, level.First
		}
		stored = min(stored, r.Stored.Level())
	}
	return supported, min(stored, supported)
}

// spreadLevel is the first step. It also reaches a server that was listed after the level rose.
func (l *layer) spreadLevel() {
	supported, _ := l.commonLevels()
	wanted := max(supported, l.roster.level())
	for _, s := range l.roster.Servers {
		r := l.lead.reports[s.Identity]
		switch {
		case r == nil, r.Stored.Level() >= wanted, r.Supports.Level() < wanted:
		case s.Identity == l.identity:
			l.storeLevel(wanted)
		default:
			l.send(s.Identity, kindStoreLevel, codec.Header(uint64(wanted)))
		}
	}
}

// raiseLevel is the second step.
func (l *layer) raiseLevel(d *draft) {
	_, stored := l.commonLevels()
	enlists := d.count(func(s *server) bool { return l.roster.find(s.Identity) == nil }) > 0
	if stored > d.level() && !enlists {
		l.port.Log().Info("raising the group's feature level", "level", stored)
		d.Settings = level.Mark(d.Settings, stored)
	}
}

func (l *layer) onStoreLevel(from *peer, msg stack.Message) {
	wanted, ok := msg.Pop()
	if ok && from.identity == l.leader && wanted <= uint64(l.supported) {
		l.storeLevel(int(wanted))
	}
}

func (l *layer) storeLevel(wanted int) {
	if wanted > l.head.level && !l.provisional() {
		l.port.Log().Info(level.Storing, "level", wanted, "place", l.disk.place)
		l.head.level = wanted
		l.commitHead(layers.Commit{}, func() {})
	}
}

// overtaken reports whether the level has risen while the sender of g, of an earlier release, was
// joining. That server compares the group's settings only when it takes the group up. So it is
// greeted without the roster, gives the group up for lost, starts again, and then refuses it.
func (l *layer) overtaken(g *greeting) bool {
	return g != nil && g.Group == l.group && g.Roster == nil && g.Supports.Level() < l.roster.level()
}

func (l *layer) warnOfEarlierRelease(r *report) {
	if r.reminder.Due(l.port.Now()) {
		l.port.Log().Warn("a server of an earlier release cannot join; upgrade it",
			"server", r.From.Name, "level", l.roster.level())
	}
}
