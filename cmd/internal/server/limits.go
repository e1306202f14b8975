package server

import (
	"cmp"
	"log/slog"
	"math"
	"os"
	"runtime/debug"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/pilha-go/pilha/cmd/internal/console"
	"github.com/pilha-go/pilha/internal/descriptors"
)

const (
	defaultMaxClients = 10_000
	// leastClients are admitted however low the limit of open files is.
	leastClients = 4
	// maxBudget is the memory for all clients' buffers. Under a memory limit it is an eighth of that
	// at most, and so is the longest command.
	maxBudget   = 256 << 20
	budgetShare = 8
)

// limits are what the machine's descriptors and memory leave for clients.
type limits struct {
	descriptors  descriptors.Shares
	clients      int
	budgetBytes  int // for all clients' buffers
	commandBytes int // for one command
}

// limitMemory has the collector keep within a container's limit, unless the user has set GOMEMLIMIT. A
// tenth is left for what the Go runtime does not count.
func limitMemory() {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	if limit, err := memlimit.FromCgroup(); err == nil && limit < math.MaxInt64 {
		debug.SetMemoryLimit(int64(limit / 10 * 9))
	}
}

func (f *Flags) limits(dialect console.Dialect) limits {
	l := limits{descriptors: descriptors.Divide()}
	// Both ends of the links among --replicas are in this process.
	replicas := int(f.Replicas)
	room := max(l.descriptors.Clients()-2*replicas*replicas, leastClients)
	wanted := cmp.Or(int(f.MaxClients), defaultMaxClients)
	l.clients = min(wanted, room)
	if f.MaxClients != 0 && l.clients < wanted {
		slog.Warn("--max-clients is more than the limit of open files leaves; raise that with ulimit -n or LimitNOFILE",
			"max_clients", l.clients, "open_files", l.descriptors.Limit)
	}
	l.budgetBytes = int(min(debug.SetMemoryLimit(-1)/budgetShare, maxBudget))
	l.commandBytes = dialect.MaxCommand
	if l.budgetBytes < maxBudget {
		l.commandBytes = min(l.commandBytes, l.budgetBytes)
	}
	return l
}
