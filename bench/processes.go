//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// entryTimeout is how long an entry may take, beyond its measurements.
const entryTimeout = 5 * time.Minute

// processes are those of one group, with their directories and their connections.
type processes struct {
	ctx          context.Context
	programs     map[string]string
	disk, memory string
	started      []*exec.Cmd
}

func withProcesses(ctx context.Context, programs map[string]string, use func(*processes) error) (err error) {
	ctx, kill := context.WithTimeout(ctx, entryTimeout+soakSteps*(*duration))
	defer kill()
	p := &processes{ctx: ctx, programs: programs}
	p.disk, err = os.MkdirTemp(*disk, "pilha-bench")
	if err != nil {
		return err
	}
	p.memory, err = os.MkdirTemp("/dev/shm", "pilha-bench")
	if err == nil {
		err = errors.Join(use(p), ctx.Err())
	}
	kill()
	for _, cmd := range p.started {
		_ = cmd.Wait() // it has been killed
	}
	if err != nil {
		log, _ := os.ReadFile(p.logPath()) // there may be none
		err = fmt.Errorf("%w\n%s", err, log[max(0, len(log)-4096):])
	}
	return errors.Join(err, os.RemoveAll(p.disk), os.RemoveAll(p.memory))
}

func (p *processes) logPath() string { return filepath.Join(p.disk, "log") }

func (p *processes) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(p.ctx, p.programs[program], args...)
	cmd.Env = []string{} // no system is to be configured from outside
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// start runs cmd until the entry ends. What it logs is shown if that fails.
func (p *processes) start(cmd *exec.Cmd) error {
	log, err := os.OpenFile(p.logPath(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		return err
	}
	p.started = append(p.started, cmd)
	return nil
}

// keep has a connection closed when the entry ends.
func (p *processes) keep(c io.Closer) { context.AfterFunc(p.ctx, func() { _ = c.Close() }) }

// await tries until there is no error, for a minute at most.
func (p *processes) await(try func() error) error {
	err := try()
	end := time.Now().Add(time.Minute)
	for err != nil && p.ctx.Err() == nil && time.Now().Before(end) {
		time.Sleep(20 * time.Millisecond)
		err = try()
	}
	return err
}

// mostMemory returns, in MiB, the largest value of a field of /proc/PID/status: VmRSS
// for what is resident, or VmHWM for the most that ever was.
func mostMemory(field string, cmds ...*exec.Cmd) (most float64, err error) {
	for _, cmd := range cmds {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))
		if err != nil {
			return 0, err
		}
		var kib float64
		_, value, _ := strings.Cut(string(status), field+":")
		if _, err := fmt.Sscan(value, &kib); err != nil {
			return 0, fmt.Errorf("reading %s: %w", field, err)
		}
		most = max(most, kib/1024)
	}
	return most, nil
}

// lastPort keeps to ports below those that the kernel gives to outgoing connections,
// which could otherwise take one before its process has bound it.
var lastPort = 20000 + os.Getpid()%100*100

// freeAddrs returns loopback addresses that nothing listens at.
func freeAddrs(n int) ([]string, error) {
	var addrs []string
	for tries := 0; len(addrs) < n; tries++ {
		lastPort = 20000 + (lastPort+1)%10000
		if ln, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", lastPort)); err == nil {
			addrs = append(addrs, ln.Addr().String())
			_ = ln.Close()
		} else if tries > 1000 {
			return nil, err
		}
	}
	return addrs, nil
}
