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
	// backupIdleTime is how long a backup is kept for a client that asks for no more.
	backupIdleTime = time.Minute
	// endOfBackup is the reply after the last piece. It cannot be mistaken for base64.
	endOfBackup = "END"
)

// A backupSender is the server's side of a backup. It answers BACKUP BEGIN and each BACKUP NEXT with the
// next piece of the file, in base64. [backupReceiver] is the other side.
type backupSender struct {
	appName string

	snapshot *control.Snapshot // nil unless a backup is being read
	encoder  backup.Encoder
	idle     *time.Timer // closes the snapshot
	sentAll  bool
}

// handle returns the reply to BACKUP.
func (b *backupSender) handle(ctx context.Context, r *replica, args []console.Word) (string, error) {
	if len(args) == 1 && args[0].Is("BEGIN") {
		return b.begin(ctx, r)
	}
	if len(args) == 1 && args[0].Is("NEXT") && b.snapshot != nil {
		return b.next(ctx)
	}
	return "", fmt.Errorf("syntax: BACKUP is for a program; in a shell, run %s backup --from HOST:PORT FILE", b.appName)
}

func (b *backupSender) begin(ctx context.Context, r *replica) (string, error) {
	b.close()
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
	b.snapshot = snapshot
	b.idle = time.AfterFunc(backupIdleTime, snapshot.Close)
	piece := b.encoder.Begin(backup.Header{
		App:      b.appName,
		Group:    snapshot.View.Group,
		Position: snapshot.Position,
		Settings: snapshot.View.Settings,
	})
	return base64.StdEncoding.EncodeToString(piece), nil
}

func (b *backupSender) next(ctx context.Context) (string, error) {
	if b.sentAll {
		b.close()
		return endOfBackup, nil
	}
	b.idle.Reset(backupIdleTime)
	data, err := b.snapshot.Next(ctx)
	b.sentAll = errors.Is(err, io.EOF)
	if err != nil && !b.sentAll {
		b.close()
		return "", fmt.Errorf("unavailable: %w", err)
	}
	piece := b.encoder.Next(data, b.sentAll)
	return base64.StdEncoding.EncodeToString(piece), nil
}

// close ends the backup that is being read, if there is one.
func (b *backupSender) close() {
	if b.snapshot == nil {
		return
	}
	b.idle.Stop()
	b.snapshot.Close()
	*b = backupSender{appName: b.appName}
}
