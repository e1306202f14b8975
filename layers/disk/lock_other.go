//go:build !unix || aix || solaris

package disk

// lockDir does nothing: here only the table's own lock keeps processes apart.
func lockDir(string) (unlock func(), err error) { return func() {}, nil }
