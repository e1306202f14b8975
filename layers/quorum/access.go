package quorum

import (
	"encoding/binary"
	"fmt"

	"github.com/pilha-go/pilha/internal/codec"
	"github.com/pilha-go/pilha/layers"
)

// An access is the state of one [layers.Access] at its coordinator. It sends nothing.
type access struct {
	layers.Access
	keys      []keyState // one for each distinct key of the steps
	keyOfStep []int      // for each step, an index into keys
	writes    bool       // some step writes, and has not been refused
	phase     phase
}

// A phase is one request to the replicas, and their answers.
type phase struct {
	id      uint64
	kind    uint64 // kindFetch or kindStore
	keys    int    // how many the payload has
	payload []byte
	answers []position // of the peers that have answered
}

// A keyState is what an access knows of one key.
type keyState struct {
	key      uint64
	newest   cell
	heard    bool // some replica has answered
	disputed bool // the replicas that have answered differ
	toStore  bool // the second phase stores the cell
}

// newAccess refuses the steps that a quorum cannot take, and returns the access and the payload of its fetch.
func newAccess(e layers.Access) (a *access, fetch []byte) {
	a = &access{Access: e, keyOfStep: make([]int, len(e.Steps))}
	indexOf := make(map[uint64]int, len(e.Steps))
	for i := range e.Steps {
		step := &e.Steps[i]
		if step.Change != nil || len(step.Value) > layers.MaxCell {
			step.Refusal = fmt.Sprintf("a quorum can only read a cell, or write up to %d bytes to it", layers.MaxCell)
		}
		if step.Write && step.Refusal == "" {
			a.writes = true
		}

		index, seen := indexOf[step.Key]
		if !seen {
			index = len(a.keys)
			indexOf[step.Key] = index
			a.keys = append(a.keys, keyState{key: step.Key})
			fetch = binary.AppendUvarint(fetch, step.Key)
		}
		a.keyOfStep[i] = index
	}
	return a, fetch
}

// neededWeight returns the votes that end the present phase.
func (a *access) neededWeight(weights *Config) int {
	if a.phase.kind == kindFetch && !a.writes {
		return weights.Read
	}
	return weights.Write
}

// mayHaveWritten reports whether some replica may have one of the access's writes.
func (a *access) mayHaveWritten() bool { return a.phase.kind == kindStore && a.writes }

// learnAnswer takes in a peer's answer to the fetch, and reports whether all of it could be read.
func (a *access) learnAnswer(answer []byte) (ok bool) {
	in := codec.Reader{Rest: answer}
	for i := range a.keys {
		k := &a.keys[i]
		c := readCell(&in, k.newest.version)
		if in.Bad {
			return false
		}
		k.learn(c)
	}
	return true
}

// takeSteps runs the steps in order on the newest cells. Its writes get the given generation and process.
func (a *access) takeSteps(generation, process uint64) {
	for i := range a.Steps {
		step := &a.Steps[i]
		if step.Refusal != "" {
			continue
		}
		k := &a.keys[a.keyOfStep[i]]
		if step.Write {
			k.newest = cell{version: k.newest.version.next(generation, process), value: step.Value}
			k.toStore = true
		} else {
			step.Value = k.newest.value
		}
	}
}

func (a *access) refuse(reason string) {
	for i := range a.Steps {
		a.Steps[i].Refusal = reason
	}
}

// learn takes in one replica's cell.
func (k *keyState) learn(c cell) {
	order := c.version.compare(k.newest.version)
	if k.heard && order != 0 {
		k.disputed = true
	}
	k.heard = true
	if order > 0 {
		k.newest = c
	} else if order == 0 && c.stable {
		k.newest.stable = true
	}
}

// needsWriteBack reports whether a later read could miss the cell that this access has read.
func (k *keyState) needsWriteBack(heardWriteQuorum bool) bool {
	neverWritten := k.newest.version.count == 0
	if neverWritten || k.newest.stable {
		return false
	}
	return k.disputed || !heardWriteQuorum
}
