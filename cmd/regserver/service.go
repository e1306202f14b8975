package main

import (
	"context"
	"strconv"

	"github.com/pilha-go/pilha/apps/register"
	"github.com/pilha-go/pilha/cmd/internal/server"
)

// A service is the registers of one replica, as the servers' shell sees them.
type service struct {
	regs *register.Array
	mode mode
}

func newService(regs *register.Array, m mode) server.Service {
	s := service{regs: regs, mode: m}
	if m.goesOnDisk() {
		return restorable{s}
	}
	return s
}

func (s service) NewBatch() server.Batch {
	if s.mode.newBatch != nil {
		return s.mode.newBatch(s.regs)
	}
	return &batch{regs: s.regs}
}

func (s service) NewTransaction() server.Transaction {
	return &transaction{queued: batch{regs: s.regs}}
}

func (s service) Contents() server.Contents {
	summary := s.regs.Summary()
	return server.Contents{
		Mode:    s.mode.name,
		Applied: summary.Applied,
		Digest:  summary.Digest,
		Extra:   "registers=" + strconv.Itoa(summary.Size),
	}
}

// restorable is the service of a mode whose backups could be restored.
type restorable struct {
	service
}

// Refresh implements [server.Refresher].
func (s restorable) Refresh(ctx context.Context) error {
	_, err := s.regs.Read(ctx, 0)
	return err
}
