package monitor

import (
	"net/http"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pilha-go/pilha/internal/statuspage"
)

// Handler returns these routes, for one or more members of this process:
//
//	/         a live status page
//	/healthz  200 if every stack answers within 2 s; otherwise 503, with the reason
//	/readyz   200 if every member also serves; otherwise 503, with the reason
//	/metrics  the members' metrics, and those of the Go runtime and the process
//
// The routes only read. They have no login, and show the members' names and addresses. To mount
// them under a prefix, use [http.StripPrefix].
//
// Handler panics if it is given no source, or a nil one.
func Handler(sources ...Source) http.Handler {
	if len(sources) == 0 {
		panic("monitor: Handler needs at least one source")
	}
	for _, source := range sources {
		mustNotBeNil(source)
	}
	sources = slices.Clone(sources)
	return statuspage.Handler(statuspage.Process{
		App:     programName(),
		Version: programVersion(),
		Replicas: func() (all []statuspage.Replica) {
			for _, source := range sources {
				all = append(all, replicaOf(source))
			}
			return all
		},
	})
}

// Collector returns a collector of one member's metrics, without those of the Go runtime and the
// process. A stack that has stopped, or does not answer within 2 s, has pilha_stack_up 0 and none
// of its layers' metrics.
//
// One registry takes the collectors of any number of members, if their names differ. To register
// members of the same name, give every collector a further label with [prometheus.WrapRegistererWith].
// To replace a member, unregister its collector first.
//
// Register the collector after the stack has started, because registering asks the stack what it
// measures. Before that, registering takes 2 s and cannot be undone.
//
// Collector panics if the source is nil.
func Collector(source Source) prometheus.Collector {
	mustNotBeNil(source)
	return statuspage.Collector(func() statuspage.Replica { return replicaOf(source) })
}

func programName() string {
	if len(os.Args) == 0 {
		return "pilha"
	}
	return filepath.Base(os.Args[0])
}

// programVersion returns the version of the main module, if the go command has recorded one.
func programVersion() string {
	info, ok := debug.ReadBuildInfo()
	if !ok || info.Main.Version == "" || info.Main.Version == "(devel)" {
		return "devel"
	}
	return info.Main.Version
}
