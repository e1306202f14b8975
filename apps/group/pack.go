package group

import "github.com/pilha-go/pilha/internal/codec"

// A pack is broadcasts of one Group, each after its length. Those that are submitted
// while the stack is busy go through the layers together, as one message.

// slabSize bounds a pack, unless that is one large broadcast. It is a little under a
// power of two, so that packs with their headers fill the transport's buffers.
const slabSize = 63 << 10

// A slab is memory that messages are copied into, so that they cost no allocation. It
// is never reused, so the layers and the program may keep them.
type slab []byte

func (s slab) fits(size int) bool { return size <= cap(s)-len(s) }

// reserve makes room for size bytes. All that was appended before must have been cut.
func (s *slab) reserve(size int) {
	if s.fits(size) {
		return
	}
	if size > slabSize/2 {
		*s = make(slab, 0, size)
	} else {
		*s = make(slab, 0, slabSize)
	}
}

// cut returns what has been appended since the last cut.
func (s *slab) cut() []byte {
	size := len(*s)
	data := (*s)[:size:size]
	*s = (*s)[size:]
	return data
}

// countPack returns how many broadcasts a pack holds, or zero if it is malformed.
func countPack(pack []byte) (count int) {
	for len(pack) > 0 {
		_, rest, ok := codec.Cut(pack)
		if !ok {
			return 0
		}
		pack = rest
		count++
	}
	return count
}
