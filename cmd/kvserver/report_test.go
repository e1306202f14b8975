package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/apps/kv"
)

func TestASurveyUsesEachHoldersOwnFigures(t *testing.T) {
	a := kv.Holder{Name: "a", State: ready}
	b := kv.Holder{Name: "b", State: ready}
	silent := kv.Holder{Name: "c", State: "filling"}
	s := newSurvey([]kv.Placement{
		{Self: "a", Redundancy: 2, Partitions: []kv.Partition{
			{Holders: []kv.Holder{a, b}, Keys: 3, Checksum: "aa"},
			{Holders: []kv.Holder{a, silent}, Keys: 1, Checksum: "bb"},
		}},
		{Self: "b", Partitions: []kv.Partition{{Keys: 3, Checksum: "aa"}, {}}},
	})
	assert.Equal(t, []string{"0\twell\t3\ta, b\taa aa\n"}, s.wellRows)
	assert.Equal(t, []string{"1\tmoving\t1\ta, c (filling)\tbb ?\n"}, s.troubledRows)
	assert.Equal(t, map[string]int{"a": 4, "b": 3, "c": 0}, s.keysAt)
	assert.Equal(t, 1, s.underreplicated)
}
