package graph

import (
	"slices"

	"github.com/pilha-go/pilha/transaction"
)

// An index finds the items that have a key in any version that is kept, so a reader must
// look at the version that it sees. An item is in it once for each run of versions that
// have the key.
type index struct {
	few  map[transaction.Key][]handle
	many map[transaction.Key]map[handle]int32
}

// maxFew bounds a list that is searched to remove an item.
const maxFew = 256

func newIndex() index {
	return index{map[transaction.Key][]handle{}, map[transaction.Key]map[handle]int32{}}
}

func (x *index) add(k transaction.Key, h handle) {
	if counts := x.many[k]; counts != nil {
		counts[h]++
		return
	}
	list := x.few[k]
	if list = append(list, h); len(list) <= maxFew {
		x.few[k] = list
		return
	}
	counts := map[handle]int32{}
	for _, h := range list {
		counts[h]++
	}
	x.many[k] = counts
	delete(x.few, k)
}

func (x *index) remove(k transaction.Key, h handle) {
	if counts := x.many[k]; counts != nil {
		if counts[h]--; counts[h] == 0 {
			delete(counts, h)
		}
		if len(counts) == 0 {
			delete(x.many, k)
		}
	} else if list := x.few[k]; len(list) == 1 {
		delete(x.few, k)
	} else {
		i := slices.Index(list, h)
		x.few[k] = slices.Delete(list, i, i+1)
	}
}

// find returns a copy of the items under a key, in no order and some perhaps twice.
func (x *index) find(k transaction.Key) []handle {
	counts := x.many[k]
	found := append(make([]handle, 0, len(counts)+len(x.few[k])), x.few[k]...)
	for h := range counts {
		found = append(found, h)
	}
	return found
}
