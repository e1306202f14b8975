package transport

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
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

const errWrongKey = refusal("it has another key")

// tlsConfig returns the configuration of both ends of a link. All who hold the
// secret derive one Ed25519 key pair from it, and each end requires the other to
// prove that it holds that pair. Names and dates in certificates play no part.
func tlsConfig(secret []byte) (*tls.Config, error) {
	if len(secret) != KeySize {
		return nil, fmt.Errorf("a key has %d bytes, not %d", KeySize, len(secret))
	}
	seed, err := derive(secret, "tls")
	if err != nil {
		return nil, err
	}
	private := ed25519.NewKeyFromSeed(seed)
	public := private.Public().(ed25519.PublicKey)
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: private}},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		InsecureSkipVerify:     true, // of the chain; VerifyConnection pins the key instead
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) == 0 || !public.Equal(s.PeerCertificates[0].PublicKey) {
				return errWrongKey
			}
			return nil
		},
	}, nil
}
