package raft

import (
	"errors"
	"fmt"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A store holds the server's log, hard state and metadata, and writes them to the disk. Its contents
// are what the disk will hold once the commits under way are done.
type store struct {
	*environment
	disk  *disk
	loans *loans

	contents
	mounted     bool
	syncedLevel int // the feature level in the metadata, as far as that is synced
	// setAside is what the disk holds while the process has taken up another group provisionally.
	setAside contents
}

// mount takes over what is stored, or says why the process must stop. It writes nothing to a storage
// that it refuses.
func (s *store) mount(m layers.Mounted) error {
	s.disk.place = m.Place
	if len(m.Records) == 1 && m.Records[0].Key == membership.MeshKey {
		return membership.OtherFamily(m.Place)
	}
	stored, err := parseContents(m)
	if errors.Is(err, errNewerFormat) {
		return fmt.Errorf("%s: %w", m.Place, err)
	}
	if err != nil {
		return &layers.DamagedError{Place: m.Place, Detail: err.Error()}
	}
	s.contents = stored
	if s.meta.Forgotten {
		return forgottenError(m.Place)
	}
	if err := s.checkSettings(); err != nil {
		return err
	}
	for _, f := range m.Files {
		s.disk.lastFile = f.Number
		if f.Number != s.meta.Snapshot.File {
			s.disk.removeFile(f.Number) // a crash left it unfinished, or not yet removed
		}
	}
	s.mounted = true
	s.syncedLevel = s.meta.level
	return nil
}

func (s *store) checkSettings() error {
	isEmpty := s.snapshotIndex() == 0 && !s.meta.Snapshot.hasFile()
	if isEmpty {
		return nil
	}
	_, differences := membership.Agree(s.self.profile, s.settings(), "in "+s.disk.place)
	if differences != "" {
		return &view.RefusedError{Reason: differences + "; start the server as it was started before"}
	}
	return nil
}

// settings returns the settings of the stored state. A backup has only those of the application, so
// the process's own fill the gaps.
func (s *store) settings() stack.Settings {
	stored := s.meta.Snapshot.Config.Settings
	if s.snapshotIndex() != 0 {
		return stored
	}
	return slices.Concat(stored, s.self.profile) // the first of a name counts
}

// isProvisional reports whether the process has taken up a group that its disk does not belong to
// yet. The disk follows with the first snapshot of that group. Until then the process neither votes
// nor stores entries, so it has promised the group nothing and can go back.
func (s *store) isProvisional() bool { return s.self.group != s.meta.Group }

// holdsBackup reports whether the storage holds a restored backup, and belongs to no group yet.
func (s *store) holdsBackup() bool { return s.meta.Group == 0 && s.meta.Snapshot.hasFile() }

func (s *store) snapshotIndex() uint64 { return s.meta.Snapshot.At.Index }

// logExcess returns by how many bytes the log is larger than the snapshot.
func (s *store) logExcess() int { return s.log.cost() - int(s.meta.Snapshot.Bytes) }

func (s *store) isLogFull() bool { return s.logExcess() > fullLog }

// unsyncedUpTo returns the cost of the entries up to index that the disk has yet to sync.
func (s *store) unsyncedUpTo(index uint64) int { return s.disk.unsyncedCost - s.log.costAfter(index) }

// commit stores a change together with the hard state, and then runs done.
func (s *store) commit(c layers.Commit, done func()) {
	cost := 0
	for _, r := range c.Put {
		cost += len(r.Value) + entryOverhead
	}
	c.Put = append(c.Put, s.hard.record())
	s.disk.commit(c, cost, done)
}

// commitWithMetadata is commit, and stores the metadata too.
func (s *store) commitWithMetadata(c layers.Commit, done func()) {
	c.Put = append(c.Put, s.meta.record())
	storedLevel := s.meta.level
	s.commit(c, func() {
		s.syncedLevel = storedLevel
		done()
		s.tasks.review.Schedule()
	})
}

// append adds entries to the log in memory, and returns the change that stores them.
func (s *store) append(entries []*pb.Entry) layers.Commit {
	var c layers.Commit
	if len(entries) == 0 {
		return c
	}
	first := entries[0].GetIndex()
	if first <= s.log.last().Index {
		s.port.Log().Debug("replaced entries that were never committed",
			"from", first, "event", logevent.RaftEntriesReplaced)
		c.Erase = []layers.Span{{First: first, Last: wholeLog.Last}}
	}
	c.Put = make([]layers.Record, 0, len(entries)+1) // with room for the hard state
	for _, e := range entries {
		c.Put = append(c.Put, entryRecord(e))
	}
	s.log.append(entries...)
	return c
}

// compact stores a snapshot, whose file is synced, in place of the old one and of the entries that it
// covers. Those stay in memory until the compactor trims them.
func (s *store) compact(next snapshot) {
	covered := layers.Span{First: wholeLog.First, Last: next.At.Index}
	s.replaceSnapshot(next, covered, func() {})
}

// assignTo makes the metadata, in memory, that of this server in a group at that feature level.
func (s *store) assignTo(group view.GroupID, groupLevel int) {
	s.meta.Server = s.self.server
	s.meta.Group = group
	s.meta.level = max(s.meta.level, groupLevel)
}

// install stores a snapshot, whose file is synced, in place of the old one and of the whole log. With
// that the disk belongs to the process's group.
func (s *store) install(next snapshot, groupLevel int, done func()) {
	s.assignTo(s.self.group, groupLevel)
	s.meta.Promise = promise{}
	s.log = log{base: next.At}
	s.setAside = contents{}
	s.replaceSnapshot(next, wholeLog, done)
}

func (s *store) replaceSnapshot(next snapshot, erase layers.Span, done func()) {
	old := s.meta.Snapshot
	s.meta.Snapshot = next
	s.metrics.snapshots.Add(1)
	isOnLoan := s.loans.keepIfOnLoan(old)
	s.commitWithMetadata(layers.Commit{Erase: []layers.Span{erase}}, func() {
		if isOnLoan {
			s.loans.previousIsReplaced = true
		} else {
			s.disk.removeFile(old.File)
		}
		done()
	})
}

// beginLog starts the log of a new group, in memory, with a snapshot that has its first configuration.
func (s *store) beginLog(config configuration) {
	first := entryID{Term: 1, Index: 1}
	s.meta.Group = config.Group
	s.meta.level = config.level()
	s.meta.Snapshot.At = first
	s.meta.Snapshot.Config = config
	s.hard = hardState{term: first.Term, commit: first.Index}
	s.log = log{base: first}
}

// forkLog takes the whole log for committed, and ends it with the configuration of a new group. It
// returns the change that stores that entry.
func (s *store) forkLog(config configuration) layers.Commit {
	id := entryID{Term: s.hard.term + 1, Index: s.log.last().Index + 1}
	e := configurationEntry(config)
	e.Term = &id.Term
	e.Index = &id.Index
	s.log.append(e)
	s.hard = hardState{term: id.Term, commit: id.Index}
	s.meta.Group = config.Group
	return layers.Commit{Put: []layers.Record{entryRecord(e)}}
}

// storeLevel raises the stored feature level. An earlier release refuses the storage from then on.
func (s *store) storeLevel(wanted int) {
	if wanted <= s.meta.level || s.isProvisional() {
		return
	}
	s.port.Log().Info(level.Storing, "level", wanted, "place", s.disk.place)
	s.meta.level = wanted
	s.commitWithMetadata(layers.Commit{}, func() {})
}
