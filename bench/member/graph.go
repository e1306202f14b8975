package member

import "time"

// A GraphOrder is each further line of the input of a member that holds a graph.
type GraphOrder struct {
	Nodes   int
	Fill    bool // create that many nodes, and an edge from each
	Clients int  // else: how many run transactions on them
	For     time.Duration
}

// A GraphReport answers one.
type GraphReport struct {
	Commits, Aborts uint64 // of this member's clients
	Applied, Digest uint64
	CPU             time.Duration // since the process began
}
