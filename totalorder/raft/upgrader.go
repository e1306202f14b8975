package raft

import (
	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
)

// An upgrader raises the group's feature level, on the leader.
//
// The level is part of the configuration, and rises in two steps. Once every server supports a higher
// level, the leader has each of them store it, after which an earlier release refuses that storage. Once
// all have, the leader proposes the configuration. So no server of the group can come back as a release
// that would vote, or lead, without understanding the log.
type upgrader struct {
	*environment
	store   *store
	cluster *cluster
	network *network
	reports *reportTable
}

// commonLevels returns the highest level that all servers support, and the highest that all have stored.
// Those that only ask to join count for the first, but have nothing to store yet.
func (u *upgrader) commonLevels() (supported, stored int) {
	supported = u.self.supportedLevel
	for _, f := range u.reports.byServer {
		supported = min(supported, f.Supports.Level())
	}
	for _, h := range u.cluster.peers.hellos(u.mayJoin) {
		supported = min(supported, h.Supports.Level())
	}
	stored = supported
	for _, s := range u.cluster.config.Servers {
		f := u.reports.ofServer(s.ID)
		if f == nil { // it might come back as any release
			return level.First, level.First
		}
		stored = min(stored, f.Stored.Level())
	}
	return supported, stored
}

func (u *upgrader) mayJoin(h *hello) bool {
	return h.Group == 0 || h.Group == u.self.group || u.cluster.config.wasForcedFrom(h.Group)
}

// spreadLevel is the first step. It also reaches a server that was added after the level rose.
func (u *upgrader) spreadLevel() {
	supported, _ := u.commonLevels()
	wanted := max(supported, u.cluster.config.level())
	for _, s := range u.cluster.config.Servers {
		f := u.reports.ofServer(s.ID)
		if f == nil || f.Stored.Level() >= wanted || f.Supports.Level() < wanted {
			continue
		}
		if s.ID == u.self.server {
			u.store.storeLevel(wanted)
		} else {
			u.network.send(s.ID, kindStoreLevel, codec.Header(uint64(wanted)))
		}
	}
}

// raiseLevel is the second step.
func (u *upgrader) raiseLevel(next *draft) {
	_, stored := u.commonLevels()
	if stored > next.level() && !next.addsLearner() {
		u.port.Log().Info("raising the group's feature level", "level", stored)
		next.raiseLevel(stored)
	}
}
