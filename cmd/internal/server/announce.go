package server

import (
	"fmt"
	"log/slog"
	"strings"

	"github.com/pilha-go/pilha/view"
)

// announce logs a view once, however many replicas of this process install it.
func (h *host) announce(v view.View) {
	h.mu.Lock()
	news := v.Group != h.announced.Group || v.Number > h.announced.Number
	if h.app.Viewless {
		news = names(v.Members) != names(h.announced.Members)
	}
	news = news && !h.closed && v.Number != 0
	if news {
		h.announced = v
	}
	h.mu.Unlock()
	switch {
	case !news:
	case h.notices == nil && h.app.Viewless:
		slog.Info("in reach", "servers", names(v.Members))
	case h.notices == nil:
		slog.Info("new view", "view", v.Number, "members", names(v.Members), "joining", names(v.Joiners))
	case h.app.Viewless:
		_, _ = fmt.Fprintf(h.notices, "* in reach: %s\n", names(v.Members))
	case len(v.Joiners) > 0:
		_, _ = fmt.Fprintf(h.notices, "* %s (joining: %s)\n", v, names(v.Joiners))
	default:
		_, _ = fmt.Fprintf(h.notices, "* %s\n", v)
	}
}

func names(members []view.Member) string {
	var all []string
	for _, m := range members {
		all = append(all, m.Name)
	}
	return strings.Join(all, " ")
}
