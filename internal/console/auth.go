package console

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"io"
	"os"
)

// maxGuesses is how many wrong passwords end a connection.
const maxGuesses = 3

// A gate keeps a session shut until the client has given the password.
type gate struct {
	Session
	password [sha256.Size]byte // hashed, so that comparing does not show its length
	opened   func()
	open     bool
	guesses  int
}

func (g *gate) Handle(ctx context.Context, words []Word, out *Replies) {
	switch {
	case words[0].Is("AUTH"):
		g.Flush(ctx, out)
		g.auth(words[1:], out)
	case g.open || len(words) == 1 && (words[0].Is("QUIT") || words[0].Is("SAIR")):
		g.Session.Handle(ctx, words, out)
	default:
		out.Errorf("auth: this port needs a password; send AUTH and the password first")
	}
}

func (g *gate) auth(args []Word, out *Replies) {
	if len(args) == 2 && args[0].Is("DEFAULT") { // the one user that Redis clients know of
		args = args[1:]
	}
	if len(args) != 1 {
		out.Errorf("syntax: wrong number of arguments; use AUTH password")
		return
	}
	if guess := sha256.Sum256(args[0]); subtle.ConstantTimeCompare(guess[:], g.password[:]) == 1 {
		g.open = true
		g.opened()
		out.Text("OK")
		return
	}
	out.Errorf("auth: wrong password")
	if g.guesses++; g.guesses == maxGuesses {
		out.Quit()
	}
}

// maxSecretFile bounds a file that holds one word.
const maxSecretFile = 4 << 10

// ReadSecret returns the one word in a file, however an editor or a shell has
// saved it. Errors never quote the file.
func ReadSecret(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(decode(f), maxSecretFile+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxSecretFile {
		return "", fmt.Errorf("%s is longer than %d bytes", path, maxSecretFile)
	}
	fields := bytes.FieldsFunc(data, isBlank)
	if len(fields) != 1 || fields[0][0] == '#' {
		return "", fmt.Errorf("%s must hold one word, which does not start with #", path)
	}
	return string(fields[0]), nil
}
