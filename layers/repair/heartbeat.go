package repair

import (
	"encoding/binary"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/shard"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// A heartbeat is the first message of a session. It is sent again at every audit, and whenever
// the sender learns of a purge. Only those of an audit have an epoch and checksums.
type heartbeat struct {
	marks        watermarks
	lowWatermark uint64 // see [peerSet.lowWatermark]
	epoch        uint64
	checksums    []byte // a [checksumReport] for each partition that both ends hold
}

func readHeartbeat(msg stack.Message) (heartbeat, bool) {
	var h heartbeat
	ok := codec.Pop(&msg, &h.marks.synced, &h.marks.purged, &h.marks.oldestLive, &h.lowWatermark, &h.epoch)
	h.checksums = msg.Bytes()
	return h, ok
}

// A heartbeatSender fills heartbeats in with this server's watermarks.
type heartbeatSender struct {
	out   *outbox
	jobs  *jobQueue
	peers *peerSet
}

func (s *heartbeatSender) send(to view.ID, epoch uint64, checksums []byte) {
	own := s.jobs.marks
	lowWatermark := s.peers.lowWatermark(own)
	s.out.send(to, checksums, kindHeartbeat, own.synced, own.purged, own.oldestLive, lowWatermark, epoch)
}

// sendWatermarks sends a heartbeat without checksums.
func (s *heartbeatSender) sendWatermarks(to view.ID) { s.send(to, 0, nil) }

// A checksumReport is a server's checksum of one partition, at the epoch of the heartbeat.
type checksumReport struct {
	partition int
	checksum  uint64
	holders   uint32 // see [holdersTag]
}

// holdersTag identifies the holders that a server sees for a partition. It is zero exactly if the
// server does not have the whole group in reach.
func holdersTag(part *shard.Part, wholeGroup bool) uint32 {
	if !wholeGroup {
		return 0
	}
	return uint32(part.HoldersDigest) | 1
}

func (r checksumReport) appendTo(buf []byte) []byte {
	buf = binary.AppendUvarint(buf, uint64(r.partition))
	buf = le.AppendUint64(buf, r.checksum)
	return le.AppendUint32(buf, r.holders)
}

func readChecksumReport(in *codec.Reader, partitions int) checksumReport {
	return checksumReport{partition: in.Int(partitions), checksum: in.Uint64(), holders: in.Uint32()}
}
