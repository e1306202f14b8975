package transport

import (
	"context"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
	"slices"
)

// KeySize is the length of Config.Key.
const KeySize = 32

// derive returns a key for one purpose, so that no two uses share one.
func derive(secret []byte, purpose string) ([]byte, error) {
	return hkdf.Key(sha256.New, secret, nil, "pilha 1 "+purpose, KeySize)
}

// gossipKey returns the key for gossip. Without a secret it follows from the
// group's name alone and hides nothing, but stray bytes still fail to decrypt
// before anything parses them.
func gossipKey(secret []byte, group string) ([]byte, error) {
	if secret == nil {
		secret = make([]byte, KeySize)
	}
	return derive(secret, "gossip "+group)
}

// A groupKey is one of the group's secrets. All who hold it derive one Ed25519 key pair from it, and
// each end of a link proves that it holds such a pair.
type groupKey struct {
	secret      []byte
	public      ed25519.PublicKey
	certificate tls.Certificate
	// valid ends when the key is taken off its ring.
	valid  context.Context
	revoke context.CancelFunc
}

func newGroupKey(secret []byte) (*groupKey, error) {
	if len(secret) != KeySize {
		return nil, fmt.Errorf("a key has %d bytes, not %d", KeySize, len(secret))
	}
	seed, err := derive(secret, "tls")
	if err != nil {
		return nil, err
	}
	private := ed25519.NewKeyFromSeed(seed)
	k := &groupKey{secret: slices.Clone(secret), public: private.Public().(ed25519.PublicKey)}
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, k.public, private)
	if err != nil {
		return nil, err
	}
	k.certificate = tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
	k.valid, k.revoke = context.WithCancel(context.Background())
	return k, nil
}
