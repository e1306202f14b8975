package main

import (
	"fmt"
	"os"
	"sync"
	"time"
)

func say(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

// showProgress says how far the work has come every two seconds, until stop is called.
func showProgress(describe func() string) (stop func()) {
	done := make(chan struct{})
	var reporter sync.WaitGroup
	reporter.Go(func() {
		ticks := time.Tick(2 * time.Second)
		for {
			select {
			case <-ticks:
				say("%s", describe())
			case <-done:
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		close(done)
		reporter.Wait()
	})
}
