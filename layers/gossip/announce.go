package gossip

import (
	"context"
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/pilha-go/pilha/internal/membership"
)

// An announcement travels as memberlist's node meta, which the first release passes on unread. It is
// a version, a byte of flags, a checksum of four bytes, and then the list of layers.
const (
	metaVersion = 1
	metaHeader  = 6
	flagInGroup = 1
)

func encodeMeta(a membership.Announcement) []byte {
	meta := []byte{metaVersion, 0}
	if a.InGroup {
		meta[1] = flagInGroup
	}
	meta = binary.BigEndian.AppendUint32(meta, a.Sum)
	return append(meta, a.Layers...)
}

// decodeMeta reports false if a process has announced nothing that this release can read.
func decodeMeta(meta []byte) (membership.Announcement, bool) {
	fits := len(meta) >= metaHeader && len(meta) <= metaHeader+membership.MaxAnnounced
	if !fits || meta[0] != metaVersion {
		return membership.Announcement{}, false
	}
	return membership.Announcement{
		Layers:  string(meta[metaHeader:]),
		Sum:     binary.BigEndian.Uint32(meta[2:]),
		InGroup: meta[1]&flagInGroup != 0,
	}, true
}

// An announcer is memberlist's delegate. It gives memberlist this process's announcement.
type announcer struct {
	meta    atomic.Pointer[[]byte]
	changed chan struct{}
}

func newAnnouncer() *announcer { return &announcer{changed: make(chan struct{}, 1)} }

func (a *announcer) set(announcement membership.Announcement) {
	meta := encodeMeta(announcement)
	a.meta.Store(&meta)
	signal(a.changed)
}

// spread has memberlist gossip each new announcement, until ctx ends.
func (a *announcer) spread(ctx context.Context, list *memberlist.Memberlist) {
	for {
		select {
		case <-a.changed:
			// The only error is that the wait has ended first. The news stays in memberlist's queue.
			_ = list.UpdateNode(time.Millisecond)
		case <-ctx.Done():
			return
		}
	}
}

func (a *announcer) NodeMeta(int) []byte {
	if meta := a.meta.Load(); meta != nil {
		return *meta
	}
	return nil
}

// The layer uses none of a delegate's other abilities.

func (*announcer) NotifyMsg([]byte)                {}
func (*announcer) GetBroadcasts(_, _ int) [][]byte { return nil }
func (*announcer) LocalState(bool) []byte          { return nil }
func (*announcer) MergeRemoteState([]byte, bool)   {}
