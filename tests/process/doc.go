// Package process tests the regserver binary as its users run it: separate
// processes, real sockets and real signals. It needs a Unix system.
package process
