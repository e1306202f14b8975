package server

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pilha-go/pilha/apps/control"
	"github.com/pilha-go/pilha/cmd/internal/backup"
	"github.com/pilha-go/pilha/cmd/internal/console"
)

const (
	// exportIdle is how long a backup is kept for a client that asks for no more.
	exportIdle = time.Minute
	// endOfBackup is the reply after the last piece. It is no base64.
	endOfBackup = "END"
)

// An export is the server's side of a backup. BACKUP BEGIN and each BACKUP NEXT
// are answered with the next piece of the file, in base64.
type export struct {
	snapshot *control.Snapshot
	encoder  backup.Encoder
	idle     *time.Timer
	ended    bool
}

func (s *session) endExport() {
	if e := s.export; e != nil {
		e.idle.Stop()
		e.snapshot.Close()
		s.export = nil
	}
}

func (s *session) backup(ctx context.Context, r *replica, args []console.Word) (string, error) {
	switch e := s.export; {
	case len(args) == 1 && args[0].Is("BEGIN"):
		return s.beginBackup(ctx, r)
	case len(args) != 1 || !args[0].Is("NEXT") || e == nil:
		return "", fmt.Errorf("syntax: BACKUP is for a program; in a shell, run %s backup --from HOST:PORT FILE", s.host.app.Name)
	case e.ended:
		s.endExport()
		return endOfBackup, nil
	default:
		e.idle.Reset(exportIdle)
		data, err := e.snapshot.Next(ctx)
		if e.ended = errors.Is(err, io.EOF); err != nil && !e.ended {
			s.endExport()
			return "", fmt.Errorf("unavailable: %w", err)
		}
		return base64.StdEncoding.EncodeToString(e.encoder.Next(data, e.ended)), nil
	}
}

func (s *session) beginBackup(ctx context.Context, r *replica) (string, error) {
	s.endExport()
	service, ok := r.service.(Refresher)
	if !ok {
		return "", errNoBackups
	}
	if err := service.Refresh(ctx); err != nil {
		return "", err
	}
	snapshot, err := r.control.Snapshot(ctx)
	if err != nil {
		return "", err
	}
	s.export = &export{snapshot: snapshot, idle: time.AfterFunc(exportIdle, snapshot.Close)}
	header := backup.Header{App: s.host.app.Name, Group: snapshot.View.Group, Position: snapshot.Position, Settings: snapshot.View.Settings}
	return base64.StdEncoding.EncodeToString(s.export.encoder.Begin(header)), nil
}
