// Package network tests whole stacks as a Go program uses them: in one process,
// with goroutines, over loopback sockets.
package network
