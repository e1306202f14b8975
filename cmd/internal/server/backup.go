package server

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/term"

	"github.com/pilha-go/pilha/cmd/internal/backup"
	"github.com/pilha-go/pilha/internal/durably"
	"github.com/pilha-go/pilha/layers/disk"
	"github.com/pilha-go/pilha/totalorder/raft"
)

// takeBackup copies a server's state to a file, which appears only once it is
// whole, verified and synced.
func takeBackup(ctx context.Context, app App, f Flags) error {
	file := f.Files[0]
	if file == "-" && term.IsTerminal(int(os.Stdout.Fd())) {
		return errors.New("a backup is not text; name a file, or redirect the output")
	}
	source, err := f.OpenBackup(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = source.Close() }()
	header, size, err := saveBackup(ctx, source, file)
	if err != nil {
		return fmt.Errorf("no backup was made from %s: %w", f.From, err)
	}
	fmt.Fprintf(os.Stderr, "Backed up %s.\n", summarise(app, header, size))
	return nil
}

// saveBackup copies source to a file, or to standard output for -, and verifies it on the way. It returns
// the backup's header and the size of its state.
func saveBackup(ctx context.Context, source io.Reader, file string) (_ backup.Header, size int64, _ error) {
	// Every byte that the verifying reader takes also goes to sink. The first bytes wait in memory,
	// because the header decides whether the file may be replaced.
	var start bytes.Buffer
	sink := &struct{ io.Writer }{&start}
	verifier, err := backup.NewReader(io.TeeReader(source, sink))
	if err != nil {
		return backup.Header{}, 0, err
	}
	copyTo := func(w io.Writer) error {
		_, err := start.WriteTo(w)
		if err == nil {
			sink.Writer = w
			size, err = io.Copy(io.Discard, verifier)
		}
		return cmp.Or(context.Cause(ctx), err)
	}
	if file == "-" {
		err = copyTo(os.Stdout)
	} else {
		err = replaceBackup(file, verifier.Header, copyTo)
	}
	return verifier.Header, size, err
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
		return fmt.Errorf("%s is a backup of group %s, and this is group %s; choose another name",
			path, old.Group, h.Group)
	}
	return nil
}

// replaceBackup has write fill a temporary file, and gives that its name once it is synced.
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
	err = write(temp)
	if err == nil {
		err = temp.Sync()
	}
	closeErr := temp.Close()
	targetErr := checkTarget(path, h) // again, since time has passed
	err = cmp.Or(err, closeErr, targetErr)
	if err == nil {
		err = os.Rename(temp.Name(), path)
	}
	if err != nil {
		_ = os.Remove(temp.Name()) // the first error is the one to tell
		return err
	}
	return durably.SyncDir(filepath.Dir(path))
}

// settingsAsFlags returns the application's settings, as the flags for a new group.
func settingsAsFlags(app App, h backup.Header) string {
	var pairs []string
	for _, s := range h.Settings {
		if slices.Contains(app.Settings, s.Name) {
			pairs = append(pairs, fmt.Sprintf("%+q", "--"+s.Name+" "+s.Value))
		}
	}
	return strings.ReplaceAll(strings.Join(pairs, " "), `"`, "")
}

// readBackup calls use with the backup in a file, or on standard input for -. It refuses a backup of
// another kind of server.
func readBackup(app App, file string, use func(*backup.Reader) error) error {
	in := os.Stdin
	if file != "-" {
		var err error
		in, err = os.Open(file)
		if err != nil {
			return err
		}
		defer func() { _ = in.Close() }()
	}
	r, err := backup.NewReader(bufio.NewReader(in))
	if err != nil {
		return fmt.Errorf("%s: %w", file, err)
	}
	if r.App != app.Name {
		return fmt.Errorf("%s is a backup of %.40q, not of %s", file, r.App, app.Name)
	}
	return use(r)
}

// verify reads a backup to its end, which checks every byte.
func verify(app App, file string, r *backup.Reader) error {
	size, err := io.Copy(io.Discard, r)
	if err != nil {
		return fmt.Errorf("%s: %w", file, err)
	}
	_, err = fmt.Printf("The backup is whole: %s.\n", summarise(app, r.Header, size))
	return err
}

func summarise(app App, h backup.Header, size int64) string {
	summary := fmt.Sprintf("%d bytes of state from group %s", size, h.Group)
	if settings := settingsAsFlags(app, h); settings != "" {
		summary += " (" + settings + ")"
	}
	return summary
}

// restore makes a data directory of a backup.
func restore(app App, f Flags, r *backup.Reader) error {
	file := f.Files[0]
	state := raft.Backup{Position: r.Position, Settings: r.Settings, State: r}
	if err := disk.Create(string(f.Data), state.Store); err != nil {
		return fmt.Errorf("%s was not restored: %w", file, err)
	}
	fmt.Fprintf(os.Stderr, "Restored the state of group %s. "+
		"Start one server with --data %s, and the others with empty directories.\n",
		r.Group, strings.TrimSpace(string(f.Data)+" "+settingsAsFlags(app, r.Header)))
	return nil
}
