package server

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"

	"github.com/pilha-go/pilha/internal/backup"
	"github.com/pilha-go/pilha/internal/console"
	"github.com/pilha-go/pilha/internal/durably"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/totalorder/raft"
)

// takeBackup copies a server's state to a file, which appears only once it is
// whole, verified and synced.
func takeBackup(f Flags) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if f.File == "-" && term.IsTerminal(int(os.Stdout.Fd())) {
		return errors.New("a backup is not text; name a file, or redirect the output")
	}
	source, err := dialSource(ctx, f)
	if err != nil {
		return fmt.Errorf("%s: %w", f.From, err)
	}
	defer func() { _ = source.conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = source.conn.Close() })()
	var size int64
	start, out := &bytes.Buffer{}, &struct{ io.Writer }{}
	out.Writer = start
	r, err := backup.NewReader(io.TeeReader(source, out))
	copyTo := func(w io.Writer) (err error) {
		if _, err = start.WriteTo(w); err == nil {
			out.Writer = w
			size, err = io.Copy(io.Discard, r)
		}
		return cmp.Or(context.Cause(ctx), err)
	}
	if err == nil && f.File == "-" {
		err = copyTo(os.Stdout)
	} else if err == nil {
		err = replaceBackup(f.File, r.Header, copyTo)
	}
	if err != nil {
		return fmt.Errorf("no backup was made from %s: %w", f.From, err)
	}
	fmt.Fprintf(os.Stderr, "Backed up %d bytes of state from group %s (%s).\n", size, r.Group, describe(r.Header))
	return nil
}

// checkTarget lets a backup replace only an empty file, or an earlier backup of the
// same group: one of another group may be all that is left of that.
func checkTarget(path string, h backup.Header) error {
	info, err := os.Lstat(path)
	switch {
	case disk.Holds(filepath.Dir(path)):
		return fmt.Errorf("%s is in a data directory; keep backups elsewhere", path)
	case errors.Is(err, fs.ErrNotExist), err == nil && info.Mode().IsRegular() && info.Size() == 0:
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a plain file; name one, or - for standard output", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	old, err := backup.NewReader(file)
	if err != nil {
		return fmt.Errorf("%s exists, and %w; choose another name", path, err)
	}
	if old.Group != h.Group {
		return fmt.Errorf("%s is a backup of group %s, and this is group %s; choose another name", path, old.Group, h.Group)
	}
	return nil
}

func replaceBackup(path string, h backup.Header, write func(io.Writer) error) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := checkTarget(path, h); err != nil {
		return err
	}
	temp, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial-*")
	if err != nil {
		return err
	}
	if err = write(temp); err == nil {
		err = temp.Sync()
	}
	if err = cmp.Or(err, temp.Close(), checkTarget(path, h)); err == nil { // again, as time has passed
		err = os.Rename(temp.Name(), path)
	}
	if err != nil {
		_ = os.Remove(temp.Name()) // the first error is the one to tell
		return err
	}
	return durably.SyncDir(filepath.Dir(path))
}

// describe returns the application's settings, as the flags for a new group.
func describe(h backup.Header) string {
	var pairs []string
	for _, s := range h.Settings {
		if s.Name != "group" && s.Name != "stack" {
			pairs = append(pairs, fmt.Sprintf("%+q", "--"+s.Name+" "+s.Value))
		}
	}
	return strings.ReplaceAll(strings.Join(pairs, " "), `"`, "")
}

// A source reads a backup file from a server's client port.
type source struct {
	conn    net.Conn
	replies *bufio.Reader
	timeout time.Duration
	request string
	unread  []byte
}

func dialSource(ctx context.Context, f Flags) (*source, error) {
	dialer := &net.Dialer{Timeout: f.Timeout}
	dial := dialer.DialContext
	if f.TLSCA != "" {
		pem, err := os.ReadFile(f.TLSCA)
		roots := x509.NewCertPool()
		if err != nil || !roots.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--tls-ca: %w", cmp.Or(err, fmt.Errorf("%s holds no certificate in PEM", f.TLSCA)))
		}
		dial = (&tls.Dialer{NetDialer: dialer, Config: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}}).DialContext
	}
	var password string
	if f.PasswordFile != "" {
		var err error
		if password, err = console.ReadSecret(f.PasswordFile); err != nil {
			return nil, fmt.Errorf("--password-file: %w", err)
		}
	}
	conn, err := dial(ctx, "tcp", f.From)
	if plain := (tls.RecordHeaderError{}); errors.As(err, &plain) {
		return nil, errors.New("that port does not speak TLS; leave --tls-ca out")
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		return nil, fmt.Errorf("nothing listens there; %w", errNoClientPort)
	} else if err != nil {
		return nil, err
	}
	// The server's own deadline comes first, and says more.
	s := &source{conn: conn, replies: bufio.NewReaderSize(conn, console.MaxLine), timeout: f.Timeout + time.Second, request: "BACKUP BEGIN"}
	if password != "" {
		if _, err := s.ask("AUTH " + password); err != nil {
			return nil, errors.Join(err, conn.Close())
		}
	}
	return s, nil
}

var errNoClientPort = errors.New("--from must be the address that a server was given for --listen")

func (s *source) ask(line string) (string, error) {
	_ = s.conn.SetDeadline(time.Now().Add(s.timeout))
	if _, err := io.WriteString(s.conn, line+"\n"); err != nil {
		return "", err
	}
	raw, err := s.replies.ReadSlice('\n')
	switch reply := strings.TrimSuffix(string(raw), "\n"); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "", fmt.Errorf("the server has not answered in %v", s.timeout)
	case err != nil && s.request == "BACKUP BEGIN":
		return "", fmt.Errorf("no answer (%w); %w", err, errNoClientPort)
	case err != nil:
		return "", fmt.Errorf("the connection has failed: %w", err)
	case strings.HasPrefix(reply, "ERR auth"):
		return "", fmt.Errorf("the server says %.300q; see --password-file and --tls-ca", reply)
	case strings.HasPrefix(reply, "ERR "):
		return "", fmt.Errorf("the server says %.600q", reply)
	default:
		return reply, nil
	}
}

func (s *source) Read(buf []byte) (int, error) {
	for len(s.unread) == 0 {
		reply, err := s.ask(s.request)
		if s.request = "BACKUP NEXT"; err != nil {
			return 0, err
		} else if reply == endOfBackup {
			return 0, io.EOF
		}
		if s.unread, err = base64.StdEncoding.DecodeString(reply); err != nil || reply == "" {
			return 0, fmt.Errorf("the reply %.40q is not part of a backup; %w", reply, errNoClientPort)
		}
	}
	n := copy(buf, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

// restore makes a data directory of a backup.
func restore(app App, f Flags) error {
	in := os.Stdin
	if f.File != "-" {
		var err error
		if in, err = os.Open(f.File); err != nil {
			return err
		}
		defer func() { _ = in.Close() }()
	}
	r, err := backup.NewReader(bufio.NewReader(in))
	if err != nil {
		return fmt.Errorf("%s: %w", f.File, err)
	}
	if r.App != app.Name {
		return fmt.Errorf("%s is a backup of %.40q, not of %s", f.File, r.App, app.Name)
	}
	if err := disk.Create(string(f.Data), raft.Backup{Position: r.Position, Settings: r.Settings, State: r}.Store); err != nil {
		return fmt.Errorf("%s was not restored: %w", f.File, err)
	}
	fmt.Fprintf(os.Stderr, "Restored the state of group %s. Start one server with --data %s %s, and the others with empty directories.\n",
		r.Group, f.Data, describe(r.Header))
	return nil
}
