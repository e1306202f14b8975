package console

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

func (p *Port) tooMany() string {
	return fmt.Sprintf("limit: the server has %d clients already; close one, or try another replica", p.MaxClients)
}

// refuse tells a client that there are too many, in the protocol that its first byte suggests.
func (p *Port) refuse(ctx context.Context, conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(lingerTime))
	if err := p.handshake(ctx, conn); err != nil {
		return
	}
	var first [1]byte
	_ = conn.SetReadDeadline(time.Now().Add(firstByteTime))
	_, _ = conn.Read(first[:]) // a silent client is taken for a person
	_ = conn.SetDeadline(time.Now().Add(lingerTime))
	if first[0] != '*' {
		writeRefusal(conn, first[0], p.tooMany())
		linger(conn)
		return
	}
	// Redis clients take an error in reply to HELLO for an old server, and go on. So all of
	// their first commands are refused, until one of them is the user's.
	in := io.LimitReader(io.MultiReader(bytes.NewReader(first[:]), conn), maxBeforeAuth)
	conv := conversation{
		lines:     &lineReader{in: in},
		session:   refuser{p.tooMany()},
		out:       &Replies{w: conn},
		checkLine: refuseHTTP(),
	}
	err := conv.run(ctx)
	if err == nil && conv.out.failures == 0 { // the first command was too long to be read, so it has no reply yet
		writeRefusal(conn, first[0], p.tooMany())
	}
	linger(conn)
}

// A refuser answers every command with one error.
type refuser struct{ text string }

func (r refuser) Handle(_ context.Context, _ []Word, out *Replies) { out.Error(errors.New(r.text)) }
func (refuser) Flush(context.Context, *Replies)                    {}
func (refuser) Shrink(*Replies)                                    {}
func (refuser) Close()                                             {}
func (refuser) Dialect() Dialect                                   { return Dialect{} }

// writeRefusal writes an error in the form that a client expects whose input begins with first.
func writeRefusal(conn net.Conn, first byte, text string) {
	out := Replies{w: conn, resp: first == '*'}
	out.Error(errors.New(text))
	out.Send()
}
