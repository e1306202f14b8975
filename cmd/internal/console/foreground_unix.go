//go:build unix

package console

import (
	"os"

	"golang.org/x/sys/unix"
)

// inForeground reports whether the process may read the terminal without being
// stopped for it.
func inForeground(terminal *os.File) bool {
	owner, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	if err != nil {
		return true // not the controlling terminal, so there is no job control
	}
	group, err := unix.Getpgid(0)
	return err != nil || owner == group
}
