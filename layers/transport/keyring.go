package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"sync"
)

// maxKeys bounds a keyring, since gossip tries each key on a packet.
const maxKeys = 8

// A Keyring holds a group's keys, and can be changed while its stacks run. A process uses the first
// key and accepts all. It is safe for concurrent use.
//
// To replace a key, take three steps, each on every member before the next begins: add the new key
// after the old one, put it first, and remove the old one.
type Keyring struct {
	mu      sync.Mutex
	keys    []*groupKey
	changed chan struct{} // closed at the next Set
}

// NewKeyring returns a ring of one to eight keys, each of KeySize random bytes.
func NewKeyring(keys ...[]byte) (*Keyring, error) {
	r := &Keyring{}
	if err := r.Set(keys...); err != nil {
		return nil, err
	}
	return r, nil
}

// Set replaces the keys, or changes nothing and returns an error. Links to peers that have used a key
// which is now missing are closed. They are made again if the peer has an accepted key by then.
func (r *Keyring) Set(keys ...[]byte) error {
	if len(keys) == 0 || len(keys) > maxKeys {
		return fmt.Errorf("a keyring has 1 to %d keys, not %d", maxKeys, len(keys))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var next []*groupKey
	for _, secret := range keys {
		k, err := r.keyFor(secret)
		if err != nil {
			return err
		}
		next = append(next, k)
	}
	for _, old := range r.keys {
		if !slices.Contains(next, old) {
			old.revoke()
		}
	}
	if r.changed != nil {
		close(r.changed)
	}
	r.keys = next
	r.changed = make(chan struct{})
	return nil
}

// keyFor returns the ring's key for a secret, or else a new one.
func (r *Keyring) keyFor(secret []byte) (*groupKey, error) {
	for _, k := range r.keys {
		if bytes.Equal(k.secret, secret) {
			return k, nil
		}
	}
	return newGroupKey(secret)
}

// current returns the keys, and a channel that is closed when they next change.
func (r *Keyring) current() (keys []*groupKey, changed <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.keys, r.changed
}

// gossipKeys derives gossip's keys from the ring's. A nil ring has one, which follows from the
// group's name.
func (r *Keyring) gossipKeys(group string) (all [][]byte, changed <-chan struct{}, _ error) {
	keys := []*groupKey{{secret: nil}}
	if r != nil {
		keys, changed = r.current()
	}
	for _, k := range keys {
		key, err := gossipKey(k.secret, group)
		if err != nil {
			return nil, nil, err
		}
		all = append(all, key)
	}
	return all, changed, nil
}

const (
	errWrongKey   = refusal("it has another key")
	errKeyRefused = refusal("it does not accept this server's key")
)

// tlsConfig returns the configuration of either end of a new link. Names and dates in
// certificates play no part.
func (r *Keyring) tlsConfig() *tls.Config {
	keys, _ := r.current()
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{keys[0].certificate},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		InsecureSkipVerify:     true, // of the chain; VerifyConnection pins the key instead
		VerifyConnection: func(s tls.ConnectionState) error {
			if r.peerKey(s) == nil {
				return errWrongKey
			}
			return nil
		},
	}
}

// peerKey returns the key that the peer has shown, or nil if it is not on the ring.
func (r *Keyring) peerKey(s tls.ConnectionState) *groupKey {
	keys, _ := r.current()
	for _, k := range keys {
		if len(s.PeerCertificates) > 0 && k.public.Equal(s.PeerCertificates[0].PublicKey) {
			return k
		}
	}
	return nil
}

// whenRevoked calls end once the key that the peer of conn has shown is no longer on the ring, unless
// stop has been called. The ring may be nil.
func (r *Keyring) whenRevoked(conn net.Conn, end func()) (stop func() bool) {
	valid := context.Background()
	if secure, ok := conn.(*tls.Conn); ok {
		if k := r.peerKey(secure.ConnectionState()); k != nil {
			valid = k.valid
		} else {
			end()
		}
	}
	return context.AfterFunc(valid, end)
}
