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

// An opening is the magic, the version, and strings, each after a length byte.
// The handshake is two openings from the dialler, each answered by one whose
// string is empty or says why the link is refused:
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

func writeOpening(w io.Writer, texts ...string) error {
	buf := append([]byte(magic), version)
	for _, s := range texts {
		s = s[:min(len(s), 255)]
		buf = append(append(buf, byte(len(s))), s...)
	}
	_, err := w.Write(buf)
	return err
}

// readOpening fills in texts and returns the peer's version. All versions keep
// this much, so that they can tell each other why they do not get on.
func readOpening(r io.Reader, texts ...*string) (byte, error) {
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

// introduce is the dialler's half of the handshake. It returns the connection
// that frames go on.
func (id identity) introduce(conn net.Conn) (net.Conn, error) {
	if err := propose(conn, id.security()); err != nil {
		return nil, err
	}
	if id.keys != nil {
		conn = tls.Client(conn, id.keys.tlsConfig())
	}
	err := propose(conn, id.group, id.addr.String())
	if address.IsAlert(err) { // which a peer sends only over the key
		err = errKeyRefused
	}
	return conn, err
}

func propose(conn io.ReadWriter, texts ...string) error {
	if err := writeOpening(conn, texts...); err != nil {
		return err
	}
	var reason string
	if _, err := readOpening(conn, &reason); err != nil {
		return err
	}
	if reason != "" {
		return refusal(printable(reason))
	}
	return nil
}

// welcome is the other half. It also returns the dialler's address.
func (id identity) welcome(conn net.Conn) (_ net.Conn, peer netip.AddrPort, _ error) {
	var security, group, addr, reason string
	theirVersion, err := readOpening(conn, &security)
	switch {
	case err != nil:
		return nil, peer, err
	case theirVersion != version:
		reason = fmt.Sprintf("it speaks wire version %d, not %d", version, theirVersion)
	case security != id.security() && id.keys != nil:
		reason = "it requires a key, and none is set here"
	case security != id.security():
		reason = "it has no key, and one is set here"
	}
	if err := answer(conn, reason); err != nil {
		return nil, peer, err
	}
	if id.keys != nil {
		conn = tls.Server(conn, id.keys.tlsConfig())
	}
	if _, err := readOpening(conn, &group, &addr); err != nil {
		return nil, peer, err
	}
	if peer, err = netip.ParseAddrPort(addr); err != nil {
		reason = "it cannot read the address that was advertised"
	} else if group != id.group {
		reason = fmt.Sprintf("its group is named %q, not %q", id.group, group)
	}
	return conn, peer, answer(conn, reason)
}

func answer(w io.Writer, reason string) error {
	if err := writeOpening(w, reason); err != nil || reason == "" {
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
