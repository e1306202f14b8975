package transport

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pilha-go/pilha/layers"
	"github.com/pilha-go/pilha/stack"
)

var someone = netip.MustParseAddrPort("127.0.0.1:1")

func withKey(t testing.TB, group string, key byte) identity {
	id := identity{group: group, addr: someone}
	if key != 0 {
		var err error
		id.keys, err = NewKeyring(bytes.Repeat([]byte{key}, KeySize))
		require.NoError(t, err)
	}
	return id
}

// wiretap records all that crosses a connection.
type wiretap struct {
	net.Conn
	seen *bytes.Buffer
}

func (w wiretap) Read(p []byte) (int, error) { return io.TeeReader(w.Conn, w.seen).Read(p) }

func (w wiretap) Write(p []byte) (int, error) { return io.MultiWriter(w.seen, w.Conn).Write(p) }

// shake runs a handshake over loopback and, if it succeeds, sends "secret".
func shake(t *testing.T, dialler, listener identity) (wire string, dialErr, listenErr error) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer func() { _ = ln.Close() }()
	near, err := net.Dial("tcp", ln.Addr().String())
	require.NoError(t, err)
	far, err := ln.Accept()
	require.NoError(t, err)

	var side sync.WaitGroup
	side.Go(func() {
		defer func() { _ = far.Close() }()
		var conn net.Conn
		var peer netip.AddrPort
		conn, peer, listenErr = listener.handshakeAsListener(far)
		if listenErr == nil {
			got, _ := io.ReadAll(conn)
			assert.Equal(t, "secret from 127.0.0.1:1", string(got)+" from "+peer.String())
		}
	})
	var seen bytes.Buffer
	conn, dialErr := dialler.handshakeAsDialler(wiretap{near, &seen})
	if dialErr == nil {
		_, _ = io.WriteString(conn, "secret")
		if secure, ok := conn.(*tls.Conn); ok {
			assert.EqualValues(t, tls.VersionTLS13, secure.ConnectionState().Version)
		}
	}
	_ = near.Close()
	side.Wait()
	return seen.String(), dialErr, listenErr
}

func TestAKeyHidesTheTrafficAndTheGroupsName(t *testing.T) {
	for key, hidden := range []bool{false, true} {
		id := withKey(t, "my-group", byte(key))
		wire, dialErr, listenErr := shake(t, id, id)
		require.NoError(t, dialErr)
		require.NoError(t, listenErr)
		assert.Equal(t, hidden, !strings.Contains(wire, "secret"))
		assert.Equal(t, hidden, !strings.Contains(wire, "my-group"))
	}
}

func TestStrangersAreRefusedAndToldWhy(t *testing.T) {
	for want, ids := range map[string][2]identity{
		`its group is named "b", not "a"`:         {withKey(t, "a", 1), withKey(t, "b", 1)},
		"it has another key":                      {withKey(t, "a", 1), withKey(t, "a", 2)},
		"it requires a key, and none is set here": {withKey(t, "a", 0), withKey(t, "a", 1)},
		"it has no key, and one is set here":      {withKey(t, "a", 1), withKey(t, "a", 0)},
	} {
		_, dialErr, listenErr := shake(t, ids[0], ids[1])
		require.Error(t, listenErr)
		cause, detail := classify(dialErr)
		assert.Equal(t, layers.Foreign, cause)
		assert.Equal(t, want, detail)
	}
}

func TestTheListenerChecksTheKeyToo(t *testing.T) {
	listener := withKey(t, "a", 1)
	genuine := listener.keys.keys[0]
	for name, cheat := range map[string]func(*tls.Certificate){
		"another key":               func(*tls.Certificate) {},
		"no certificate":            func(c *tls.Certificate) { c.Certificate = nil },
		"a copy of the certificate": func(c *tls.Certificate) { c.Certificate = genuine.certificate.Certificate },
	} {
		dialler := withKey(t, "a", 2)
		cheat(&dialler.keys.keys[0].certificate)
		dialler.keys.keys[0].public = genuine.public // so that it accepts the listener
		_, _, listenErr := shake(t, dialler, listener)
		assert.Error(t, listenErr, name)
	}
}

func withKeys(t *testing.T, keys ...byte) identity {
	id := withKey(t, "a", keys[0])
	require.NoError(t, id.keys.Set(secrets(keys...)...))
	return id
}

func secrets(keys ...byte) (all [][]byte) {
	for _, key := range keys {
		all = append(all, bytes.Repeat([]byte{key}, KeySize))
	}
	return all
}

func TestEachStepOfAChangeOfKeyGetsOnWithTheNext(t *testing.T) {
	steps := [][]byte{{1}, {1, 2}, {2, 1}, {2}}
	for i, dialler := range steps {
		for j, listener := range steps {
			_, dialErr, listenErr := shake(t, withKeys(t, dialler...), withKeys(t, listener...))
			adjacent := max(i-j, j-i) <= 1
			assert.Equal(t, adjacent, dialErr == nil && listenErr == nil, "%v dials %v: %v", dialler, listener, dialErr)
		}
	}
}

func TestAKeyringRevokesOnlyWhatIsRemovedAndIsUnchangedByABadKey(t *testing.T) {
	ring := withKeys(t, 1, 2).keys
	first, second := ring.keys[0], ring.keys[1]
	require.Error(t, ring.Set(secrets(3)[0], []byte("short")))
	require.NoError(t, first.valid.Err())
	require.NoError(t, ring.Set(secrets(2, 3)...))
	assert.Error(t, first.valid.Err())
	assert.NoError(t, second.valid.Err())
}

func TestGossipKeysDifferByGroupAndBySecret(t *testing.T) {
	keys := map[string]bool{}
	for _, secret := range [][]byte{nil, bytes.Repeat([]byte{1}, KeySize), bytes.Repeat([]byte{2}, KeySize)} {
		for _, group := range []string{"a", "b"} {
			key, err := gossipKey(secret, group)
			require.NoError(t, err)
			keys[string(key)] = true
		}
	}
	assert.Len(t, keys, 6)
}

func TestWhichAddressIsAdvertised(t *testing.T) {
	bound := netip.MustParseAddrPort("127.0.0.1:7000")
	for advertise, want := range map[string]string{
		"":          "127.0.0.1:7000",
		"127.0.0.2": "127.0.0.2:7000",
		"[::1]:9":   "[::1]:9",
	} {
		got, err := advertised(bound, advertise, slog.Default())
		require.NoError(t, err)
		assert.Equal(t, want, got.String())
	}
	_, err := advertised(bound, "0.0.0.0", slog.Default())
	assert.ErrorContains(t, err, "nobody can dial it")
}

func readAll(in io.Reader) (frames [][]byte, err error) {
	for r := (frameReader{in: in}); err == nil; {
		var more [][]byte
		more, err = r.next(time.Time{})
		frames = append(frames, more...)
	}
	return frames, err
}

func TestFramesOfEverySizeSurviveAndOneTooLargeEndsTheLink(t *testing.T) {
	var want [][]byte
	var msgs []stack.Message
	sizes := []int{0, 1, minSlab - 6, 3, maxSlab / 2, maxSlab, 5, layers.MaxMessage, 0}
	for i, size := range slices.Concat(sizes, slices.Repeat([]int{gatherAt - 1, gatherAt}, 2*maxCopied/gatherAt)) {
		msg := stack.NewMessage(bytes.Repeat([]byte{byte(i)}, size))
		if i >= len(sizes) {
			msg.Push(uint64(1000 + i))
		}
		msgs, want = append(msgs, msg), append(want, msg.Bytes())
	}
	var wire bytes.Buffer
	w := frameWriter{out: &wire}
	require.NoError(t, errors.Join(w.write(msgs[:3]), w.write(msgs[3:])))
	got, err := readAll(iotest.HalfReader(bytes.NewReader(appendFrameHeader(wire.Bytes(), layers.MaxMessage+1))))
	assert.True(t, slices.EqualFunc(want, got, bytes.Equal))
	assert.ErrorContains(t, err, "a frame of version 1 and 1114113 bytes")
}

func TestAFrameThatTricklesInIsReportedBeforeItIsWhole(t *testing.T) {
	wire := append(appendFrameHeader(nil, 2), "ab"...)
	r := frameReader{in: iotest.OneByteReader(bytes.NewReader(slices.Concat(wire, wire)))}
	frames, err := r.next(time.Time{})
	require.NoError(t, err)
	assert.Empty(t, frames)
	frames, err = r.next(time.Now().Add(time.Hour))
	require.NoError(t, err)
	assert.Equal(t, [][]byte{[]byte("ab")}, frames)
}

// script is a connection that reads given bytes and discards what is written.
type script struct {
	net.Conn
	in io.Reader
}

func (s script) Read(p []byte) (int, error) { return s.in.Read(p) }

func (script) Write(p []byte) (int, error) { return len(p), nil }

// What a listener accepts must be exactly the bytes that were sent, and nothing
// at all if it has a key.
func FuzzInbound(f *testing.F) {
	var good bytes.Buffer
	require.NoError(f, writeHello(&good, "plain"))
	require.NoError(f, writeHello(&good, "a", someone.String()))
	f.Add(append(appendFrameHeader(good.Bytes(), 2), "hi"...))
	f.Add([]byte("Pilha\x01\x03tls\x16\x03\x01\x00\x04\x01\x00\x00\x00"))
	open, keyed := withKey(f, "a", 0), withKey(f, "a", 1)
	f.Fuzz(func(t *testing.T, wire []byte) {
		_, _, err := keyed.handshakeAsListener(script{in: bytes.NewReader(wire)})
		require.Error(t, err)
		_, err = keyed.handshakeAsDialler(script{in: bytes.NewReader(wire)})
		require.Error(t, err)

		in := bytes.NewReader(wire)
		if _, _, err := open.handshakeAsListener(script{in: in}); err != nil {
			return
		}
		rest := wire[len(wire)-in.Len():]
		frames, _ := readAll(in)
		var again []byte
		for _, frame := range frames {
			again = append(appendFrameHeader(again, len(frame)), frame...)
		}
		require.True(t, bytes.HasPrefix(rest, again))
	})
}
