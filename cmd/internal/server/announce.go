package server

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"

	"github.com/pilha-go/pilha/internal/logevent"
	"github.com/pilha-go/pilha/view"
)

// An announcer tells the user of each view once, however many replicas of this process install it.
// It is safe for concurrent use.
type announcer struct {
	viewless bool
	terminal io.Writer // if nil, views go to the log

	mu      sync.Mutex
	last    view.View
	stopped bool
}

func (a *announcer) announce(v view.View) {
	if !a.recordIfNew(v) {
		return
	}
	switch {
	case a.terminal == nil && a.viewless:
		slog.Info("in reach", "servers", names(v.Members))
	case a.terminal == nil:
		slog.Info("new view", "view", v.Number, "members", names(v.Members), "joining", names(v.Joiners),
			"leader", v.Leader().Name, "event", logevent.ServerNewView)
	case a.viewless:
		_, _ = fmt.Fprintf(a.terminal, "* in reach: %s\n", names(v.Members))
	case len(v.Joiners) > 0:
		_, _ = fmt.Fprintf(a.terminal, "* %s (joining: %s)\n", v, names(v.Joiners))
	default:
		_, _ = fmt.Fprintf(a.terminal, "* %s\n", v)
	}
}

// recordIfNew reports whether v is still to be announced, and if so records it as the last view.
func (a *announcer) recordIfNew(v view.View) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.stopped || v.Number == 0 {
		return false
	}
	isNew := v.Group != a.last.Group || v.Number > a.last.Number
	if a.viewless { // the replicas do not agree on numbers
		isNew = names(v.Members) != names(a.last.Members)
	}
	if isNew {
		a.last = v
	}
	return isNew
}

// stop ends the announcements, so that the views of a shutdown are not shown.
func (a *announcer) stop() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.stopped = true
}

func names(members []view.Member) string {
	var all []string
	for _, m := range members {
		all = append(all, m.Name)
	}
	return strings.Join(all, " ")
}
