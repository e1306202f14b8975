package server

import (
	"runtime/debug"
	"sync"
)

// version returns the module's version as the go command has recorded it: a tag, or
// a date and a commit. A build from outside a repository has neither.
var version = sync.OnceValue(func() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
})
