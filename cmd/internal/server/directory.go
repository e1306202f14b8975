package server

import (
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/pilha-go/pilha/layers/disk"
)

// checkLayout keeps a server from starting empty beside the data that was meant.
func checkLayout(dir string, withReplicas bool) error {
	if dir == "" {
		return nil
	}
	first := filepath.Join(dir, "a")
	if withReplicas && disk.Holds(dir) {
		return fmt.Errorf("%s is one server's directory, but --replicas keeps one for each, from %s on", dir, first)
	}
	if !withReplicas && !disk.Holds(dir) && disk.Holds(first) {
		return fmt.Errorf("%s holds the directories of other servers; name one of them, such as %s, or use --replicas",
			dir, first)
	}
	return nil
}

// findMisnamedData returns the directory to use for --data. That is the one given, unless its name is not
// UTF-8 and the data is where the first release put it: under a name with U+FFFD for each invalid byte.
func findMisnamedData(data Path) Path {
	given := string(data)
	misnamed := string([]rune(given))
	holdsData := func(dir string) bool { return disk.Holds(dir) || disk.Holds(filepath.Join(dir, "a")) }
	if misnamed == given || holdsData(given) || !holdsData(misnamed) {
		return data
	}
	slog.Warn("using the directory that an earlier release made for this --data; stop the server and rename it",
		"given", given, "using", misnamed)
	return Path(misnamed)
}
