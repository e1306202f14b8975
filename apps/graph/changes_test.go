package graph

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAScanSeesTheTransactionsLatestVersionOfAnItem(t *testing.T) {
	stored := recordOf(&Item{ID: "a", Labels: []string{"Old"}})
	first := recordOf(&Item{ID: "a", Labels: []string{"First"}})
	second := recordOf(&Item{ID: "a", Labels: []string{"Second"}})
	var c changes
	c.put("a", stored, first)
	assert.Empty(t, c.overlay(labelKey("Old"), []record{stored}))
	assert.Equal(t, []record{first}, c.overlay(labelKey("First"), nil))

	c.put("a", first, second)
	assert.Empty(t, c.overlay(labelKey("First"), nil))
	assert.Equal(t, []record{second}, c.overlay(labelKey("Second"), nil))
	assert.Len(t, c.log, 1)
}

func TestDeletingANodeHidesOnlyItsEarlierEdges(t *testing.T) {
	node := recordOf(&Item{ID: "b"})
	before := recordOf(&Item{ID: "e1", From: "a", Type: "T", To: "b"})
	after := recordOf(&Item{ID: "e2", From: "a", Type: "T", To: "b"})
	var c changes
	c.markDeleted("b")
	c.put("b", node, tombstone("b"))
	c.put("b", "", node)
	c.put("e2", "", after)
	assert.Equal(t, []record{after}, c.overlay(outKey("a"), []record{before}))
}
