package transport

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"unicode"

	"github.com/pilha-go/pilha/internal/address"
)

// A hello is the magic, the version, and strings, each after a length byte. In the
// handshake the dialler sends two. The listener answers each with a hello whose one
// string is empty, or says why the link is refused. The dialler's strings are:
//
//  1. "tls" or "plain". TLS starts after the answer.
//  2. The group's name and the dialler's address.
//
// The magic's first byte is one that no stream of memberlist starts with.
const (
	magic   = "Pilha"
	version = 1
)

var errNotPilha = errors.New("what listens there is not a Pilha group port")

// A refusal is a peer's reason for turning a link away.
type refusal string

func (r refusal) Error() string { return string(r) }

func writeHello(w io.Writer, texts ...string) error {
	buf := append([]byte(magic), version)
	for _, s := range texts {
		s = s[:min(len(s), 255)]
		buf = append(append(buf, byte(len(s))), s...)
	}
	_, err := w.Write(buf)
	return err
}

// readHello fills in texts and returns the peer's version. Every version must keep
// this layout, so that two versions can tell each other why they are incompatible.
func readHello(r io.Reader, texts ...*string) (byte, error) {
	var buf [255]byte
	if _, err := io.ReadFull(r, buf[:len(magic)+1]); err != nil {
		return 0, err
	}
	if string(buf[:len(magic)]) != magic {
		return 0, errNotPilha
	}
	theirs := buf[len(magic)]
	for _, s := range texts {
		if _, err := io.ReadFull(r, buf[:1]); err != nil {
			return 0, err
		}
		text := buf[:buf[0]]
		if _, err := io.ReadFull(r, text); err != nil {
			return 0, err
		}
		*s = string(text)
	}
	return theirs, nil
}

// An identity is what a process shows and expects in a handshake.
type identity struct {
	group string
	addr  netip.AddrPort
	keys  *Keyring // nil without a key
}

func (id identity) security() string {
	if id.keys != nil {
		return "tls"
	}
	return "plain"
}

// handshakeAsDialler returns the connection that frames go on.
func (id identity) handshakeAsDialler(conn net.Conn) (net.Conn, error) {
	if err := exchange(conn, id.security()); err != nil {
		return nil, err
	}
	if id.keys != nil {
		conn = tls.Client(conn, id.keys.tlsConfig())
	}
	err := exchange(conn, id.group, id.addr.String())
	if address.IsAlert(err) { // a peer sends a TLS alert only when it rejects the key
		err = errKeyRefused
	}
	return conn, err
}

// exchange sends a hello and reads the answer. If that is a refusal, it is the error.
func exchange(conn io.ReadWriter, texts ...string) error {
	if err := writeHello(conn, texts...); err != nil {
		return err
	}
	var reason string
	if _, err := readHello(conn, &reason); err != nil {
		return err
	}
	if reason != "" {
		return refusal(printable(reason))
	}
	return nil
}

// handshakeAsListener returns the connection that frames come on, and the dialler's address.
func (id identity) handshakeAsListener(conn net.Conn) (_ net.Conn, peer netip.AddrPort, _ error) {
	var security string
	theirVersion, err := readHello(conn, &security)
	if err != nil {
		return nil, peer, err
	}
	if err := answer(conn, id.objection(theirVersion, security)); err != nil {
		return nil, peer, err
	}
	if id.keys != nil {
		conn = tls.Server(conn, id.keys.tlsConfig())
	}

	var group, addr string
	if _, err := readHello(conn, &group, &addr); err != nil {
		return nil, peer, err
	}
	var reason string
	peer, err = netip.ParseAddrPort(addr)
	if err != nil {
		reason = "it cannot read the address that was advertised"
	} else if group != id.group {
		reason = fmt.Sprintf("its group is named %q, not %q", id.group, group)
	}
	return conn, peer, answer(conn, reason)
}

// objection says why the dialler's first hello is refused, or returns "". The text is for the
// dialler's log, so "it" is this process and "here" is the dialler.
func (id identity) objection(theirVersion byte, security string) string {
	switch {
	case theirVersion != version:
		return fmt.Sprintf("it speaks wire version %d, not %d", version, theirVersion)
	case security == id.security():
		return ""
	case id.keys != nil:
		return "it requires a key, and none is set here"
	default:
		return "it has no key, and one is set here"
	}
}

// answer accepts a hello if reason is empty. Otherwise it refuses it, and returns that refusal.
func answer(w io.Writer, reason string) error {
	if err := writeHello(w, reason); err != nil || reason == "" {
		return err
	}
	return refusal(reason)
}

// printable makes a peer's words safe for a log line or a reply.
func printable(s string) string {
	b := []rune(s)
	for i, r := range b {
		if !unicode.IsPrint(r) {
			b[i] = '?'
		}
	}
	return string(b)
}
