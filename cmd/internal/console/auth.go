package console

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
)

// maxGuesses is how many wrong passwords end a connection.
const maxGuesses = 3

// A gate stands before the session of a connection. It answers AUTH and HELLO, and keeps the session
// shut until the client has given the password, if there is one.
type gate struct {
	Session
	id       int64         // the connection's
	password func() string // returns the current password; nil if none is needed
	opened   func()        // called when the client is admitted
	open     bool
	guesses  int // wrong passwords so far
}

func (g *gate) Handle(ctx context.Context, words []Word, out *Replies) {
	switch {
	case out.Queuing:
		g.Session.Handle(ctx, words, out)
	case words[0].Is("HELLO"):
		g.Flush(ctx, out)
		g.hello(words[1:], out)
	case g.password != nil && words[0].Is("AUTH"):
		g.Flush(ctx, out)
		g.auth(words[1:], out)
	case g.open || isQuit(words):
		g.Session.Handle(ctx, words, out)
	default:
		out.Errorf("auth: this port needs a password; send AUTH and the password first")
	}
}

func isQuit(words []Word) bool {
	return len(words) == 1 && (words[0].Is("QUIT") || words[0].Is("SAIR"))
}

func (g *gate) auth(args []Word, out *Replies) {
	if len(args) == 2 && args[0].Is(defaultUser) {
		args = args[1:]
	}
	switch {
	case len(args) != 1:
		out.Errorf("syntax: wrong number of arguments; use AUTH password")
	case g.isPassword(args[0]):
		g.admit()
		out.Text("OK")
	default:
		out.Errorf("auth: wrong password")
		g.countGuess(out)
	}
}

// defaultUser is the one user that Redis clients know of.
const defaultUser = "DEFAULT"

// isPassword compares hashes, so that the time taken does not show the password's length.
func (g *gate) isPassword(guess Word) bool {
	if g.password == nil {
		return true
	}
	want, got := sha256.Sum256([]byte(g.password())), sha256.Sum256(guess)
	return subtle.ConstantTimeCompare(want[:], got[:]) == 1
}

func (g *gate) admit() {
	g.open = true
	g.opened()
}

func (g *gate) countGuess(out *Replies) {
	g.guesses++
	if g.guesses == maxGuesses {
		out.Quit()
	}
}
