package main

import (
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/apps/group"
)

func TestFIFOKeepsEachSendersOrder(t *testing.T) {
	words, err := spell(group.FIFO)
	require.NoError(t, err)
	for _, word := range words {
		assert.Equal(t, "abcd", regexp.MustCompile("[A-Z]").ReplaceAllString(word, ""))
		assert.Equal(t, "ABCD", regexp.MustCompile("[a-z]").ReplaceAllString(word, ""))
	}
}

func TestTotalSpellsOneWord(t *testing.T) {
	words, err := spell(group.Total)
	require.NoError(t, err)
	assert.Equal(t, words[0], words[1])
}
