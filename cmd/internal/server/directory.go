package server

import (
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/pilha-go/pilha/layers/disk"
)

// checkLayout keeps a server from starting empty beside the data that was meant.
func (h *host) checkLayout() error {
	dir := string(h.flags.Data)
	first := filepath.Join(dir, "a")
	switch {
	case dir == "":
	case h.flags.Replicas > 0 && disk.Holds(dir):
		return fmt.Errorf("%s is one server's directory, but --replicas keeps one for each, from %s on", dir, first)
	case h.flags.Replicas == 0 && !disk.Holds(dir) && disk.Holds(first):
		return fmt.Errorf("%s holds the directories of other servers; name one of them, such as %s, or use --replicas", dir, first)
	}
	return nil
}

// findMisnamedData goes on with the directory that the first release made for a --data that is not
// UTF-8, in which each such byte became U+FFFD.
func (h *host) findMisnamedData() {
	given := string(h.flags.Data)
	misnamed := string([]rune(given))
	holdsData := func(dir string) bool { return disk.Holds(dir) || disk.Holds(filepath.Join(dir, "a")) }
	if misnamed != given && !holdsData(given) && holdsData(misnamed) {
		slog.Warn("using the directory that an earlier release made for this --data; stop the server and rename it",
			"given", given, "using", misnamed)
		h.flags.Data = Path(misnamed)
	}
}
