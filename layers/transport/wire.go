package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"unicode"

	"github.com/pilha-go/pilha/layers"
)

// The dialler opens with the magic, the version, and two strings, each after a
// length byte: the group's name and its own address. The other side answers with
// the magic, its version and one string: empty, or why it refuses. A frame is
// the version, a 24-bit big-endian length and that many bytes.
//
// The magic's first byte is one that no stream of memberlist starts with.
const (
	magic       = "Pilha"
	version     = 1
	frameHeader = 4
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

// introduce is the dialler's half of the handshake.
func introduce(conn io.ReadWriter, group string, self netip.AddrPort) error {
	if err := writeOpening(conn, group, self.String()); err != nil {
		return err
	}
	var reason string
	if _, err := readOpening(conn, &reason); err != nil {
		return fmt.Errorf("no handshake: %w", err)
	}
	if reason != "" {
		return refusal(printable(reason))
	}
	return nil
}

// welcome is the other half. It returns the dialler's address.
func welcome(conn io.ReadWriter, group string) (netip.AddrPort, error) {
	var theirGroup, addr, reason string
	theirVersion, err := readOpening(conn, &theirGroup, &addr)
	if err != nil {
		return netip.AddrPort{}, err
	}
	peer, err := netip.ParseAddrPort(addr)
	switch {
	case theirVersion != version:
		reason = fmt.Sprintf("it speaks wire version %d, not %d", version, theirVersion)
	case theirGroup != group:
		reason = fmt.Sprintf("its group is named %q, not %q", group, theirGroup)
	case err != nil:
		reason = "it cannot read the address that was advertised"
	}
	if err := writeOpening(conn, reason); err != nil || reason == "" {
		return peer, err
	}
	return peer, refusal(reason)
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

func appendFrameHeader(buf []byte, size int) []byte {
	return binary.BigEndian.AppendUint32(buf, version<<24|uint32(size))
}

// Frames are cut from slabs that are read straight from the socket and never
// reused, so the layers may keep them. Slabs start small, for idle links.
const (
	minSlab = 4 << 10
	maxSlab = 256 << 10
)

type frameReader struct {
	in     io.Reader
	unread []byte // its capacity is the rest of the slab
	slab   int
}

// next returns the frames that are complete after as few reads as it takes.
func (r *frameReader) next() ([][]byte, error) {
	for {
		var frames [][]byte
		need := frameHeader
		for len(r.unread) >= frameHeader {
			header := binary.BigEndian.Uint32(r.unread)
			size := int(header & (1<<24 - 1))
			if header>>24 != version || size > layers.MaxMessage {
				return nil, fmt.Errorf("a frame of version %d and %d bytes", header>>24, size)
			}
			if need = frameHeader + size; len(r.unread) < need {
				break
			}
			frames = append(frames, r.unread[frameHeader:need:need])
			r.unread, need = r.unread[need:], frameHeader
		}
		if len(frames) > 0 {
			return frames, nil
		}
		if cap(r.unread) < need {
			size := need // a large frame gets a slab to itself, which no small one will keep alive
			if need <= maxSlab/2 {
				r.slab = min(max(2*r.slab, minSlab), maxSlab)
				size = max(r.slab, need)
			}
			r.unread = append(make([]byte, 0, size), r.unread...)
		}
		n, err := r.in.Read(r.unread[len(r.unread):cap(r.unread)])
		if r.unread = r.unread[:len(r.unread)+n]; n == 0 && err != nil {
			return nil, err
		}
	}
}
