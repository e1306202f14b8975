//go:build unix

package descriptors

import "syscall"

// limit returns the soft limit, which Go has raised to the hard one.
func limit() int {
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) != nil {
		return unlimited
	}
	return int(min(files.Cur, unlimited))
}
