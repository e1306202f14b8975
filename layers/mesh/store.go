package mesh

import (
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
	"github.com/pilha-go/pilha/view"
)

// latestFormat is the latest version of the stored record, which docs/storage.md describes. The format
// of a record is the highest feature level that its server has stored.
const latestFormat = level.Latest

// A head is the one record that the layer stores. On disk it follows the number of its format.
type head struct {
	Group       view.GroupID
	Settings    stack.Settings
	Members     []entry `msgpack:"Roster"` // this server's entry is the first
	Unconfirmed bool    `msgpack:"Stranger"`
}

func encodeHead(h head, format int) layers.Record {
	msg := codec.Encode(h)
	msg.Push(uint64(format))
	return layers.Record{Key: membership.MeshKey, Value: msg.Bytes()}
}

// decodeHead reads the first record of the storage at the given place.
func decodeHead(r layers.Record, place string) (h head, format int, err error) {
	if r.Key != membership.MeshKey {
		return head{}, 0, membership.OtherFamily(place)
	}
	msg := stack.NewMessage(r.Value)
	version, _ := msg.Pop()
	if version > latestFormat {
		return head{}, 0, fmt.Errorf("%s has format %d, and this program reads up to %d; "+
			"run the version that wrote it, or a later one", place, version, latestFormat)
	}
	h, err = codec.Decode[head](msg)
	if err != nil || h.Group == 0 || len(h.Members) == 0 {
		return head{}, 0, &layers.DamagedError{Place: place, Detail: "its list of servers cannot be read"}
	}
	return h, max(int(version), level.First), nil
}

// A store follows the storage below the layer, and keeps one commit under way at a time.
type store struct {
	durable bool   // the stack has storage
	mounted bool   // the storage has been read
	place   string // where the storage is, for messages
	// earlyMount holds a Mounted that has come before the process had its name.
	earlyMount *layers.Mounted

	// storingGroup is set until the first commit of a group that is new to the process has finished.
	storingGroup bool
	writing      bool
	format       int  // of the latest commit
	dirty        bool // the head has changed since the commit under way began
}

// ready reports whether the process knows all that it has stored, if anything.
func (s *store) ready() bool { return !s.durable || s.mounted }

// setting keeps servers with storage and servers without it out of each other's groups.
func (s *store) setting() stack.Setting {
	where := "in memory"
	if s.durable {
		where = "on disk (--data)"
	}
	return stack.Setting{Name: "the state", Value: where}
}

// write commits a head. If a commit is under way, it only notes that another is needed.
func (s *store) write(port *stack.Port, h head, format int) {
	if s.writing {
		s.dirty = true
		return
	}
	s.writing = true
	s.dirty = false
	s.format = format
	stack.Down(port, layers.Commit{Put: []layers.Record{encodeHead(h, format)}})
}

// committed records that the commit under way has finished.
func (s *store) committed() {
	s.writing = false
	s.storingGroup = false
}
