package server

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pilha-go/pilha/view"
)

func viewOf(number uint64, names ...string) view.View {
	v := view.View{Group: 1, Number: number}
	for _, name := range names {
		v.Members = append(v.Members, view.Member{Name: name})
	}
	return v
}

func TestAViewIsAnnouncedOnceAndNotDuringAShutdown(t *testing.T) {
	var shown strings.Builder
	a := announcer{terminal: &shown}
	a.announce(viewOf(2, "a", "b"))
	a.announce(viewOf(2, "a", "b")) // from the second replica
	a.announce(viewOf(1, "a"))      // from one that lags
	a.stop()
	a.announce(viewOf(3, "b"))
	assert.Equal(t, "* view 2: a b\n", shown.String())
}

func TestWithoutViewsOnlyAChangeOfServersIsAnnounced(t *testing.T) {
	var shown strings.Builder
	a := announcer{viewless: true, terminal: &shown}
	a.announce(viewOf(5, "a", "b"))
	a.announce(viewOf(6, "a", "b"))
	a.announce(viewOf(2, "a"))
	assert.Equal(t, "* in reach: a b\n* in reach: a\n", shown.String())
}
