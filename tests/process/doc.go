// Package process tests the servers' binaries as their users run them: separate
// processes, real sockets and real signals. It needs a Unix system.
package process
