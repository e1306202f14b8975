package raft

import (
	"hash/crc32"

	"github.com/pilha-go/pilha/view"
)

// The types of this file are stored and transmitted, under the names of their fields or tags.

// A checkpoint is the result of delivering the log up to one entry, apart from the application's state.
type checkpoint struct {
	At       entryID
	Position uint64        // in the total order, of the last message delivered
	Config   configuration `msgpack:"Roster"`
	Sent     []sentCount   // one for each incarnation in the view
}

// A sentCount says how many of a sender's messages have been delivered.
type sentCount struct {
	Sender view.ID
	Count  uint64
}

// sentBy returns the count of an incarnation, or nil if it is not in the view.
func (c *checkpoint) sentBy(id view.ID) *uint64 {
	for i := range c.Sent {
		if c.Sent[i].Sender == id {
			return &c.Sent[i].Count
		}
	}
	return nil
}

// enter moves on to the next configuration. It keeps the counts of the incarnations that stay.
func (c *checkpoint) enter(next configuration) {
	var counts []sentCount
	for _, m := range next.view().All() {
		count := sentCount{Sender: m.ID}
		if earlier := c.sentBy(m.ID); earlier != nil {
			count.Count = *earlier
		}
		counts = append(counts, count)
	}
	c.Config = next
	c.Sent = counts
}

// A snapshot is a checkpoint, and a file with the application's state at that checkpoint. A group
// begins with a snapshot that has no file. A restored backup is a snapshot that is at no entry yet.
type snapshot struct {
	checkpoint
	File     uint64
	Chunks   uint64 // zero if there is no file
	Bytes    int64
	Checksum uint32 // of all those bytes
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (s *snapshot) hasFile() bool { return s.Chunks > 0 }

// addChunk accounts for the next chunk of the file.
func (s *snapshot) addChunk(data []byte) {
	s.Chunks++
	s.Bytes += int64(len(data))
	s.Checksum = crc32.Update(s.Checksum, castagnoli, data)
}
