package server

import (
	"context"
	"encoding/base64"
	"fmt"
	"io"
)

// A backupReceiver reads a backup file from the [backupSender] behind a server's client port.
type backupReceiver struct {
	*lineClient
	request string // asks for the next piece
	unread  []byte
}

// OpenBackup returns a backup file as the server at --from makes it.
func (f *Flags) OpenBackup(ctx context.Context) (io.ReadCloser, error) {
	secure, password, err := f.Credentials()
	if err != nil {
		return nil, err
	}
	c := &lineClient{flag: "--from", timeout: f.Timeout}
	if err := c.dial(ctx, f.From, secure, password); err != nil {
		return nil, fmt.Errorf("%s: %w", f.From, err)
	}
	return &backupReceiver{lineClient: c, request: "BACKUP BEGIN"}, nil
}

func (r *backupReceiver) Read(buf []byte) (int, error) {
	for len(r.unread) == 0 {
		reply, err := r.ask(r.request)
		r.request = "BACKUP NEXT"
		if err != nil {
			return 0, err
		}
		if reply == endOfBackup {
			return 0, io.EOF
		}
		r.unread, err = base64.StdEncoding.DecodeString(reply)
		if err != nil || reply == "" {
			return 0, fmt.Errorf("the reply %.40q is not part of a backup; %w", reply, r.wrongAddress())
		}
	}
	n := copy(buf, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
