//go:build unix

package main

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"time"
)

// processes are those of one group, with their directory and their connections.
type processes struct {
	ctx     context.Context
	dir     string
	started []*exec.Cmd
	open    []io.Closer
}

func withProcesses(ctx context.Context, dir string, use func(*processes) error) error {
	ctx, kill := context.WithCancel(ctx)
	p := &processes{ctx: ctx, dir: dir}
	err := use(p)
	for _, c := range p.open {
		_ = c.Close()
	}
	kill()
	for _, cmd := range p.started {
		_ = cmd.Wait() // it has been killed
	}
	return errors.Join(err, os.RemoveAll(dir))
}

func (p *processes) start(name string, args ...string) error {
	cmd := exec.CommandContext(p.ctx, name, args...)
	cmd.Env = []string{} // neither system is to be configured from outside
	if err := cmd.Start(); err != nil {
		return err
	}
	p.started = append(p.started, cmd)
	return nil
}

// freeAddrs returns loopback addresses that nothing listens at.
func freeAddrs(n int) (addrs []string, err error) {
	for range n {
		ln, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer func() { _ = ln.Close() }()
		addrs = append(addrs, ln.Addr().String())
	}
	return addrs, nil
}

// await tries until there is no error, for half a minute at most.
func (p *processes) await(try func() error) error {
	err := try()
	for end := time.Now().Add(30 * time.Second); err != nil && p.ctx.Err() == nil && time.Now().Before(end); err = try() {
		time.Sleep(100 * time.Millisecond)
	}
	return err
}
